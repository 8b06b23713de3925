package main

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"time"

	"example.com/flutecast/internal/capture"
	"example.com/flutecast/sender"
)

// captureFile is the Output of --pcap. It creates the file with the first packet,
// so that a slip in the command does not cost an older capture its content.
type captureFile struct {
	*capture.Writer
	name string
	file struct{ *os.File }
}

func (f *sendFlags) openCapture(cfg *sender.Config) (*captureFile, error) {
	// Addresses for documentation, and a port of its own as a socket would have:
	// that keeps two runs apart when their captures are merged.
	from := netip.MustParseAddr("192.0.2.1")
	if !cfg.Group.Addr().Is4() {
		from = netip.MustParseAddr("2001:db8::1")
	}
	source := netip.AddrPortFrom(from, uint16(49152+rand.IntN(16384)))
	c := &captureFile{name: f.pcap}
	c.Writer = capture.NewWriter(&c.file, source, cfg.Group, max(int64(f.rate), 0), time.Now(), capture.Options{MTU: cfg.MTU, TTL: cfg.TTL, DSCP: cfg.DSCP, Tunnel: cfg.Tunnel})
	if err := c.Err(); err != nil {
		return nil, usagef("%w", err)
	}
	cfg.Output, cfg.Rate = c, sender.RateMax // the timestamps keep the rate
	return c, nil
}

func (c *captureFile) Write(buf []byte, lengths []int) (err error) {
	if c.file.File == nil {
		if c.file.File, err = os.Create(c.name); err != nil {
			return err
		}
	}
	if err := c.Writer.Write(buf, lengths); err != nil {
		return err
	}
	return c.Close() // it only flushes, so that no file counts as sent that a full disk has refused
}

func (c *captureFile) close() error {
	if c.file.File == nil {
		return nil
	}
	return c.file.Close()
}
