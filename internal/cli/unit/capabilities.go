package unit

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// capabilityNames is in the order of the kernel's numbers.
var capabilityNames = strings.Fields(`CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER FSETID KILL SETGID SETUID SETPCAP LINUX_IMMUTABLE
	NET_BIND_SERVICE NET_BROADCAST NET_ADMIN NET_RAW IPC_LOCK IPC_OWNER SYS_MODULE SYS_RAWIO SYS_CHROOT SYS_PTRACE
	SYS_PACCT SYS_ADMIN SYS_BOOT SYS_NICE SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG MKNOD LEASE AUDIT_WRITE
	AUDIT_CONTROL SETFCAP MAC_OVERRIDE MAC_ADMIN SYSLOG WAKE_ALARM BLOCK_SUSPEND AUDIT_READ PERFMON BPF CHECKPOINT_RESTORE`)

// capabilities has a bit for each.
type capabilities uint64

// parseCapabilities reads a list as systemctl shows it.
func parseCapabilities(list string) (c capabilities) {
	for word := range strings.FieldsSeq(strings.ToUpper(list)) {
		if number := slices.Index(capabilityNames, strings.TrimPrefix(word, "CAP_")); number >= 0 {
			c |= 1 << number
		}
	}
	return c
}

func (c capabilities) numbers() (numbers []uintptr) {
	for number := range uintptr(len(capabilityNames)) {
		if c&(1<<number) != 0 {
			numbers = append(numbers, number)
		}
	}
	return numbers
}

func (c capabilities) String() string {
	var names []string
	for _, number := range c.numbers() {
		names = append(names, "CAP_"+capabilityNames[number])
	}
	if len(names) == 0 {
		return "no capabilities"
	}
	return strings.Join(names, " ")
}

// bind keeps the programs that this thread starts from having any other capability.
func (c capabilities) bind() error {
	for _, number := range (^c).numbers() {
		// An older kernel does not know the last ones.
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, number, 0, 0, 0); err != nil && !errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("drop CAP_%s: %w", capabilityNames[number], err)
		}
	}
	// An inheritable capability would pass the bounding set.
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Inheritable, sets[1].Inheritable = 0, 0
	return unix.Capset(&header, &sets[0])
}
