package folder

import (
	"cmp"
	"net"
	"os"
	"slices"
	"strings"
)

// Machine returns names that a clone of this machine's disk does not take along,
// the best first: the hardware addresses, beginning with that of the interface
// named. It returns nil if it cannot look.
func Machine(iface string) (names []string) {
	all, err := net.Interfaces()
	if err != nil {
		return nil
	}
	rank := func(i net.Interface) int {
		switch {
		case i.Name == iface:
			return 0
		case len(i.HardwareAddr) > 0 && i.HardwareAddr[0]&2 == 0: // given by its maker, not made up at start
			return 1
		}
		return 2
	}
	slices.SortStableFunc(all, func(a, b net.Interface) int { return cmp.Compare(rank(a), rank(b)) })
	for _, i := range all {
		if len(i.HardwareAddr) >= 6 && slices.Max(i.HardwareAddr) > 0 {
			names = append(names, i.HardwareAddr.String())
		}
	}
	if len(names) > 0 {
		return names
	}
	// Either may be missing, and then the other must do.
	host, _ := os.Hostname()
	id, _ := os.ReadFile("/etc/machine-id")
	return []string{strings.TrimSpace(host + " " + string(id[:min(len(id), 8)]))}
}

// Boot names this run of the system, or is empty where that has no name.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // only Linux has it
	return strings.TrimSpace(string(id))
}
