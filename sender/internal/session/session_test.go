package session

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/trust"
)

// output shows each packet to a function.
type output func(flute.Packet) error

func (output) MaxDatagram() int     { return 1472 }
func (output) Dest() netip.AddrPort { return netip.MustParseAddrPort("233.252.0.1:4001") }

func (o output) Write(buf []byte, lengths []int) error {
	for _, n := range lengths {
		var p flute.Packet
		if err := p.Parse(buf[:n]); err != nil {
			return err
		}
		if err := o(p); err != nil {
			return err
		}
		buf = buf[n:]
	}
	return nil
}

func describe(t *testing.T, content string, opts Options) Object {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o666); err != nil {
		t.Fatal(err)
	}
	o, err := Describe(path, "file:///a.txt", opts)
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func sessionWith(t *testing.T, cfg Config, objects ...Object) *Session {
	t.Helper()
	s, err := New(cfg)
	if err == nil {
		_, err = s.Add(objects...)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.Finish()
	return s
}

func TestDigests(t *testing.T) {
	o := describe(t, "abc", Options{MD5: true, SHA256: true, Gzip: true, Dir: t.TempDir()})
	// The published values for "abc"; gzip would only make it longer.
	if string(o.XXH64) != "\x44\xbc\x2c\xf5\xad\x77\x09\x99" || string(o.MD5[:4]) != "\x90\x01\x50\x98" ||
		string(o.SHA256[:4]) != "\xba\x78\x16\xbf" || o.ContentEncoding != "" || o.Size != 3 {
		t.Errorf("got %+v", o)
	}
}

func TestOneCiphertextForEachVersion(t *testing.T) {
	key, err := trust.NewGroupKey()
	if err != nil {
		t.Fatal(err)
	}
	opts := Options{Key: key, Dir: t.TempDir(), Cache: t.TempDir()}
	first, same, changed := describe(t, "one", opts), describe(t, "one", opts), describe(t, "two", opts)
	kept := func() []string { names, _ := filepath.Glob(filepath.Join(opts.Cache, "*", "*")); return names }
	if string(first.XXH64) != string(same.XXH64) || string(first.XXH64) == string(changed.XXH64) || len(kept()) != 1 {
		t.Errorf("digests %x, %x and %x; kept %v", first.XXH64, same.XXH64, changed.XXH64, kept())
	}
	if err := PruneCiphertexts(opts.Cache, time.Hour); err != nil || len(kept()) != 1 {
		t.Errorf("a fresh ciphertext was pruned; %v", err)
	}
	if err := PruneCiphertexts(opts.Cache, -time.Hour); err != nil || len(kept()) != 0 {
		t.Errorf("a stale ciphertext stayed; %v", err)
	}
}

func TestAFileThatChangesFails(t *testing.T) {
	o := describe(t, strings.Repeat("x", 200000), Options{})
	var last Event
	touch := output(func(flute.Packet) error { return os.Chtimes(o.Path, time.Time{}, o.ModTime.Add(time.Second)) })
	if err := sessionWith(t, Config{Output: touch, OnEvent: func(e Event) { last = e }}, o).Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	if last.Kind != Failed || !strings.Contains(last.Err.Error(), "changed") {
		t.Errorf("the last event is %+v", last)
	}
}

// interrupting ends Run before every other batch.
type interrupting struct{ calls int }

func (*interrupting) Burst() int { return 3000 }

func (p *interrupting) Wait(context.Context, int) error {
	if p.calls++; p.calls%2 == 0 {
		return context.Canceled
	}
	return nil
}

func TestRunCarriesOnWithReservedNumbers(t *testing.T) {
	var toi uint64
	var instance uint32
	symbols := map[string]int{}
	s := sessionWith(t, Config{
		FEC: fec.Policy{Code: fec.CodeNone}, Pacer: new(interrupting), FirstTOI: 500, FirstInstance: 70,
		Reserve: func(t uint64, i uint32) error { toi, instance = t, i; return nil },
		Output: output(func(p flute.Packet) error {
			if p.TOI >= toi || p.Instance >= instance || p.TOI != 500 && p.Instance != 70 {
				t.Errorf("TOI %d, instance %d with %d and %d reserved", p.TOI, p.Instance, toi, instance)
			}
			if p.TOI != 0 {
				symbols[string(p.Payload[:4])]++
			}
			return nil
		}),
	}, describe(t, strings.Repeat("x", 20*1408), Options{}))
	for s.Run(t.Context()) != nil {
		continue
	}
	if len(symbols) != 20 || s.Stats().PayloadBytes != 20*1408 {
		t.Errorf("symbols %v, %+v", symbols, s.Stats())
	}
}
