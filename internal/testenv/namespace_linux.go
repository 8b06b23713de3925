package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// Inside runs a top-level test again in new user, network and mount namespaces, and
// reports whether this is that run. The test returns at once if it is not. Inside, it
// may make interfaces and disks, but not pass the system's limits, like any user.
func Inside(t *testing.T) bool {
	t.Helper()
	const inside = "FLUTECAST_TEST_NAMESPACE"
	Tool(t, "ip")
	if os.Getenv(inside) != "" {
		IP(t, "link set lo up")
		return true
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), inside+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	switch out, err := cmd.CombinedOutput(); {
	case cmd.ProcessState == nil:
		t.Skipf("no user namespaces: %v", err)
	case err != nil:
		t.Fatalf("%v\n%s", err, out)
	case bytes.Contains(out, []byte("--- SKIP")):
		t.Skipf("%s", out)
	}
	return false
}

// IP runs commands of ip(8), for a test that is [Inside]. It skips the test where they are not allowed.
func IP(t *testing.T, commands ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), Tool(t, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Skipf("cannot change the network: %v: %s", err, out)
	}
}

// SmallDisk returns a folder with a file system of its own, such as "8m" in size, for a test that is [Inside].
func SmallDisk(t *testing.T, size string) string {
	t.Helper()
	dir := t.TempDir()
	if err := syscall.Mount("test", dir, "tmpfs", 0, "size="+size); err != nil {
		t.Skipf("cannot mount a disk: %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }) // it ends with the process anyway
	return dir
}
