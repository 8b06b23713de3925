package main

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

// loopDevice returns a new block device, and the file behind it.
func loopDevice(t *testing.T, content []byte) (device, backing string) {
	backing = filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(backing, content, 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command("losetup", "--find", "--show", backing).CombinedOutput()
	if err != nil {
		t.Skipf("this machine gives no loop device: %v, %s", err, out)
	}
	device = strings.TrimSpace(string(out))
	t.Cleanup(func() {
		if err := exec.Command("losetup", "--detach", device).Run(); err != nil {
			t.Error(err)
		}
	})
	return device, backing
}

func TestDeviceToDevice(t *testing.T) {
	image, old := make([]byte, 2<<20), bytes.Repeat([]byte{0xff}, 3<<20)
	rand.NewChaCha8([32]byte{}).Read(image[1<<19 : 1<<20])
	source, _ := loopDevice(t, image)
	for _, mode := range []string{"--stream=true", "--stream=false"} {
		pcap := filepath.Join(t.TempDir(), "a.pcap")
		runLine(t, "", "send", source, mode, "--pcap", pcap).expect(t, 0)
		target, disk := loopDevice(t, old)
		small, smallDisk := loopDevice(t, old[:1<<20])
		runLine(t, "", "recv", "--pcap", pcap, "--out", target).expect(t, 2, "--overwrite")
		runLine(t, "", "recv", "--pcap", pcap, "--out", small, "--overwrite").expect(t, 1, "does not fit")

		holder, err := os.OpenFile(target, os.O_RDONLY|os.O_EXCL, 0) // as a mount does
		if err != nil {
			t.Fatal(err)
		}
		runLine(t, "", "recv", "--pcap", pcap, "--out", target, "--overwrite").expect(t, 1, "is in use")
		holder.Close()

		runLine(t, "", "recv", "--pcap", pcap, "--out", target, "--overwrite").expect(t, 0, "verified  "+target)
		for name, want := range map[string][]byte{disk: append(bytes.Clone(image), old[len(image):]...), smallDisk: old[:1<<20]} {
			if got, err := os.ReadFile(name); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: a device has other bytes (%v)", mode, err)
			}
		}
	}
	runLine(t, "", "recv", "--iface", "127.0.0.1", "--group", testenv.Group(t).String(), "--out", "/dev/no-such-disk", "--timeout", "1ms").expect(t, 2, "no device")
}
