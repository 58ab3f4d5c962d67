package asterisk

import (
	"fmt"
	"strconv"
	"strings"
)

// The addresses of an office's further carriers. Calls go out through Trunk, and through Backup if that fails.
const (
	Backup  = "192.0.2.12"
	Inbound = "192.0.2.13" // only brings calls in
)

// Satellite is where an office's ring group 600, its queue 700 and its forward 500 lead.
const Satellite = "0088216001000"

const callModules = `app_dial app_queue app_echo func_channel func_callerid res_clioriginate pbx_spool
	bridge_simple bridge_holding`

// A phone dials outside numbers as they are, after a 9 that is stripped, or after an 8 for a Local channel.
const dialplan = `[phones]
exten => _1[0-4]X,1,Dial(TECH/${EXTEN})
exten => 112,1,Goto(out,112,1)
exten => 600,1,Dial(OUT(trunk,` + Satellite + `)&TECH/149)
exten => 700,1,Queue(abroad)
exten => _0.,1,Goto(out,${EXTEN},1)
exten => _8.,1,Dial(Local/${EXTEN:1}@phones)
exten => _9.,1,Dial(OUT(trunk,${EXTEN:1}))
[out]
exten => _X.,1,Dial(OUT(trunk,${EXTEN}))
same => n,Dial(OUT(backup,${EXTEN}))
[inbound]
exten => _1[0-4]X,1,Dial(TECH/${EXTEN})
exten => 500,1,Dial(Local/` + Satellite + `@phones)
`

// CallFilter has the lines of manager.conf that the manual advises for a busy PBX.
const CallFilter = "eventfilter = Privilege: security\n" +
	"eventfilter = Event: (Newchannel|DialBegin|DialEnd|Hangup|BlindTransfer|AttendedTransfer)[^a-zA-Z]"

// ManagerWith is a manager.conf whose user autoban has some rights, and perhaps more lines.
func ManagerWith(read, write string, more ...string) string {
	return strings.Replace(Manager, "read = security\nwrite =\n", "read = "+read+"\nwrite = "+write+"\n", 1) + strings.Join(more, "\n") + "\n"
}

// Office returns the files of a PBX that puts calls through. It has the accounts 120 to 149.
func Office(driver Driver, manager string) Files {
	technology, out := "SIP", "SIP/%[1]s/%[2]s"
	conf := "[general]\ndirectmedia = no\ndisallow = all\nallow = ulaw\ntrustrpid = yes\n"
	phone := "[%[1]s]\ntype = friend\nhost = dynamic\nsecret = %[2]s\ncontext = phones\n"
	carrier := "[%[1]s]\ntype = peer\nhost = %[2]s\ninsecure = port,invite\ncontext = inbound\nfromuser = pbx\n"
	load := modules[driver] + " " + callModules
	if driver == PJSIP {
		const endpoint = "[%[1]s]\ntype = endpoint\nallow = ulaw\ndirect_media = no\ntrust_id_inbound = yes\naors = %[1]s\n"
		technology, out = "PJSIP", "PJSIP/%[2]s@%[1]s"
		conf = Transport
		phone = "[%[1]s]\ntype = auth\nusername = %[1]s\npassword = %[2]s\n[%[1]s]\ntype = aor\nmax_contacts = 1\nremove_existing = yes\n" +
			endpoint + "auth = %[1]s\ncontext = phones\n"
		carrier = "[%[1]s]\ntype = aor\ncontact = sip:%[2]s\n[%[1]s]\ntype = identify\nendpoint = %[1]s\nmatch = %[2]s\n" +
			endpoint + "context = inbound\n"
		load += " res_pjsip_refer res_pjsip_diversion"
	}
	for name := 120; name < 150; name++ {
		conf += fmt.Sprintf(phone, strconv.Itoa(name), RightPassword)
	}
	conf += fmt.Sprintf(carrier, "trunk", Trunk) + fmt.Sprintf(carrier, "backup", Backup) + fmt.Sprintf(carrier, "inbound", Inbound)
	return Files{
		string(driver) + ".conf": conf, "manager.conf": manager,
		"modules.conf": "[modules]\nautoload = no\nload = " + strings.Join(strings.Fields(load), ".so\nload = ") + ".so\n",
		"queues.conf":  "[abroad]\nretry = 1\nmember => " + fmt.Sprintf(out, "trunk", Satellite) + ",0,abroad," + technology + "/trunk\n",
		"extensions.conf": strings.NewReplacer("TECH", technology,
			"OUT(trunk,${EXTEN:1})", fmt.Sprintf(out, "trunk", "${EXTEN:1}"),
			"OUT(trunk,"+Satellite+")", fmt.Sprintf(out, "trunk", Satellite),
			"OUT(trunk,${EXTEN})", fmt.Sprintf(out, "trunk", "${EXTEN}"),
			"OUT(backup,${EXTEN})", fmt.Sprintf(out, "backup", "${EXTEN}")).Replace(dialplan),
	}
}
