// Package demo runs the whole system on loopback and tells what happens: first a
// broadcast through the BM-SC, then an MCData group file distribution.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/server"
	"example.com/flutecast/internal/units"
)

// MaxReceivers keeps the demonstration within one machine's memory.
const MaxReceivers = 64

const (
	// The session's rate falls as receivers are added, because they share this
	// machine's processors. What they could not read would count as loss.
	fastestRate  = 1_000_000_000
	combinedRate = 2_400_000_000

	// patience is how long nothing may happen before the demonstration fails.
	patience = 30 * time.Second
)

// Config describes a demonstration.
type Config struct {
	Files     []string
	Receivers int
	Loss      float64 // the share of packets that each receiver loses
	Out       string  // where copies are kept; empty means that they are removed

	Say    func(text string) // gets the story, a line at a time
	Show   func([]Copy)      // gets each part's results
	Logger *slog.Logger
}

// Copy is what one receiver got of one file.
type Copy struct {
	Part     string  `json:"part"` // broadcast or mcdata
	Receiver string  `json:"receiver"`
	Name     string  `json:"name"`
	Path     string  `json:"path,omitempty"`
	Size     int64   `json:"size"`
	Via      string  `json:"via"`
	Loss     float64 `json:"loss"` // measured, over all of the receiver's packets

	RecoveredSymbols int64   `json:"recovered_symbols"`
	RepairedBytes    int64   `json:"repaired_bytes"`
	Seconds          float64 `json:"seconds"`

	SHA256   string `json:"sha256,omitempty"` // of the copy, read back from disk
	Verified bool   `json:"verified"`         // it equals the original's
	Error    string `json:"error,omitempty"`
}

type demo struct {
	Config
	originals []original
	url       string
	token     string
	http      *http.Client
}

// Run returns an error unless every copy equals its original.
func Run(ctx context.Context, c Config) (err error) {
	d := &demo{Config: c, token: rand.Text(), http: &http.Client{Transport: &http.Transport{}}}
	defer d.http.CloseIdleConnections()
	if d.originals, err = describe(c.Files); err != nil {
		return err
	}
	work, err := os.MkdirTemp("", "flutecast-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if d.Out == "" {
		d.Out = filepath.Join(work, "out")
	}
	cfg, err := d.serverConfig(filepath.Join(work, "server"))
	if err != nil {
		return err
	}
	s, err := server.Start(ctx, cfg, server.Options{Logger: c.Logger})
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		d.http.CloseIdleConnections()
		_ = s.Shutdown(ctx) // its data is thrown away
	}()
	d.url = s.URL()
	d.say("A BM-SC and an MCData server run at %s. Nothing leaves this machine.", d.url)

	var all []Copy
	for _, part := range []func(context.Context) ([]Copy, error){d.broadcast, d.distribute} {
		copies, err := part(ctx)
		if err != nil {
			return err
		}
		d.Show(copies)
		all = append(all, copies...)
	}
	if err := verdict(all); err != nil {
		return err
	}
	d.say("")
	if c.Out == "" {
		d.say("All %d copies equal their originals. Use --out DIR to keep them.", len(all))
	} else {
		d.say("All %d copies equal their originals. They are under %s.", len(all), c.Out)
	}
	return nil
}

func verdict(copies []Copy) (err error) {
	for _, c := range copies {
		if !c.Verified {
			err = errors.Join(err, fmt.Errorf("%s has no good copy of %s: %s", c.Receiver, c.Name, c.Error))
		}
	}
	return err
}

func (d *demo) say(format string, args ...any) { d.Say(fmt.Sprintf(format, args...)) }

func (d *demo) rate() int64 {
	return min(fastestRate, combinedRate/int64(max(d.Receivers, len(members))))
}

func (d *demo) serverConfig(dir string) (config.Config, error) {
	// A port of its own keeps this run apart from others on the machine.
	free, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return config.Config{}, err
	}
	defer free.Close()
	var total int64
	for _, o := range d.originals {
		total += o.size
	}
	room := units.Size(4*total + 1<<20)
	return config.Config{
		Data: config.Path(dir), Listen: "127.0.0.1:0", Operator: config.Credential{Token: config.Secret(d.token)},
		BMSC: config.BMSC{
			Port: free.LocalAddr().(*net.UDPAddr).Port, SessionRate: new(units.Rate(d.rate())), SpoolQuota: room,
			ExpectLoss: new(units.Share(min(d.Loss, 0.5))), RepairBackoff: units.Duration(50 * time.Millisecond),
		},
		MCData: d.mcdataConfig(room),
	}, nil
}
