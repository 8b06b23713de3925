//go:build unix

package receiver

import (
	"syscall"
	"testing"

	"example.com/flutecast/fec"
	"example.com/flutecast/sender"
)

// The limit holds for the whole process, so this test must not be parallel.
func TestWriteErrorLosesNothing(t *testing.T) {
	content, dir := files{"a": randomBytes(1, 4<<20), "b": []byte("b")}, t.TempDir()
	packets := record(t, sender.Config{FEC: fec.Policy{Code: fec.CodeRS}}, prepared{}, content)
	got := func() results {
		var limit syscall.Rlimit
		if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
			t.Fatal(err)
		}
		if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 2 << 20, Max: limit.Max}); err != nil {
			t.Fatal(err)
		}
		defer func() { _ = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit) }()
		return packets.replay(t, Config{Dir: dir})
	}()
	got.expect(t, "a", Failed, "file too large")
	files{"b": []byte("b")}.expectIn(t, dir)

	secondHalf := packets.without(func(_ uint64, sbn, _ int) bool { return sbn < 7 })
	secondHalf.replay(t, Config{Dir: dir}).expect(t, "a", Verified, "")
	content.expectIn(t, dir)
}
