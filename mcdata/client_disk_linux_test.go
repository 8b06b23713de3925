package mcdata_test

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// onLog is a log that calls itself with each line.
type onLog func(line []byte)

func (f onLog) Write(line []byte) (int, error) {
	f(line)
	return len(line), nil
}

func TestAListenerWaitsOutAFullDisk(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	s, disk := newSystem(t), testenv.SmallDisk(t, "1m")
	filler := filepath.Join(disk, "filler")
	check(t, os.WriteFile(filler, make([]byte, 800<<10), 0o600))
	member := s.listen("bob", func(c *mcdata.ListenConfig) {
		c.Dir = filepath.Join(disk, "in")
		c.Logger = slog.New(slog.NewTextHandler(onLog(func(line []byte) {
			if bytes.Contains(line, []byte("still trying")) {
				_ = os.Remove(filler) // the file's arrival shows that it worked
			}
		}), nil))
	})
	data := randomBytes(500 << 10)
	s.sendFile("ann", data, wire.Request{To: id("bob")})
	member.expect(t, data)
}
