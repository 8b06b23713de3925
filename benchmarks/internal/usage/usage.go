// Package usage tells what machine a benchmark runs on, and how much memory a
// process has used.
package usage

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
)

// field finds "name: value" in a file of /proc. It is "" where there is none.
func field(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Machine describes the processor and the system.
func Machine() string {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	version, _, _ := strings.Cut(string(release), "-")
	return strings.Join(strings.Fields(fmt.Sprintf("%d %s cores, %s %s %s",
		runtime.NumCPU(), field("/proc/cpuinfo", "model name"), runtime.GOOS, version, runtime.GOARCH)), " ")
}

// PeakResident returns the most bytes that a running process has had resident,
// or 0 where the system does not tell. The figure from wait4 would not do: it
// starts at the peak of the parent.
func PeakResident(pid int) int64 {
	kib, _ := strconv.ParseInt(strings.TrimSuffix(field(fmt.Sprintf("/proc/%d/status", pid), "VmHWM"), " kB"), 10, 64)
	return kib << 10
}
