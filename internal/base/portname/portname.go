// Package portname finds ports by their names, also where there is no /etc/services, as in a container.
package portname

import (
	"context"
	"net"
	"strconv"
	"strings"
)

// usual has the services that people guard. Each has one number for TCP and UDP.
var usual = map[string]uint16{
	"ftp-data": 20, "ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "mail": 25, "domain": 53, "tftp": 69, "http": 80, "www": 80,
	"kerberos": 88, "pop3": 110, "pop-3": 110, "nntp": 119, "ntp": 123, "netbios-ns": 137, "netbios-dgm": 138, "netbios-ssn": 139,
	"imap": 143, "imap2": 143, "snmp": 161, "imap3": 220, "ldap": 389, "https": 443, "microsoft-ds": 445,
	"submissions": 465, "smtps": 465, "ssmtp": 465, "urd": 465, "isakmp": 500, "rtsp": 554, "nntps": 563, "submission": 587,
	"ipp": 631, "ldaps": 636, "domain-s": 853, "rsync": 873, "ftps-data": 989, "ftps": 990, "imaps": 993, "pop3s": 995,
	"socks": 1080, "openvpn": 1194, "ms-sql-s": 1433, "l2tp": 1701, "radius": 1812, "nfs": 2049, "mysql": 3306,
	"ms-wbt-server": 3389, "svn": 3690, "sieve": 4190, "ipsec-nat-t": 4500, "iax": 4569, "sip": 5060, "sip-tls": 5061,
	"xmpp-client": 5222, "xmpp-server": 5269, "postgresql": 5432, "postgres": 5432, "amqp": 5672, "redis": 6379,
	"ircd": 6667, "ircs-u": 6697, "http-alt": 8080, "webcache": 8080, "git": 9418, "webmin": 10000,
}

// Lookup reads a number or a name. The protocol is tcp, udp, or ip for either. What /etc/services says comes first.
func Lookup(protocol, text string) (port uint16, ok bool) {
	if number, err := strconv.ParseUint(text, 10, 16); err == nil {
		return uint16(number), true
	}
	if number, err := (&net.Resolver{PreferGo: true}).LookupPort(context.Background(), protocol, text); err == nil {
		return uint16(number), true
	}
	port, ok = usual[strings.ToLower(text)]
	return port, ok
}
