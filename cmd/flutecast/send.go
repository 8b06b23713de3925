package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/pace"
	"example.com/flutecast/internal/sender"
	"example.com/flutecast/internal/transfer"
	"example.com/flutecast/internal/units"
)

const keepCiphertexts = 30 * 24 * time.Hour

func newSendCommand() *cobra.Command {
	var f sendFlags
	cmd := &cobra.Command{
		Use:   "send PATH... (--iface IF | --pcap FILE)",
		Short: "Multicast files, folder trees or standard input",
		Long: `Multicast files, folder trees or standard input (-) as one FLUTE session.

A folder arrives under its own name; send FOLDER/. for its contents alone.
Without --repair-listen nothing comes back, and --expect-loss is the only protection.`,
		Example: `  flutecast send maps/ --iface eth0 --expect-loss 5%
  flutecast send image.raw --iface eth0 --rate 900M --repair-listen :8080 --wait-for 20`,
		Args: func(_ *cobra.Command, paths []string) error {
			if len(paths) == 0 {
				return errors.New("name a file or folder to send, or - for standard input")
			}
			return nil
		},
		RunE: f.run,
	}
	f.register(cmd)
	return cmd
}

func (f *sendFlags) run(cmd *cobra.Command, paths []string) (err error) {
	cfg, err := f.config(cmd, paths)
	if err != nil {
		return err
	}
	log := cfg.Session.Logger
	inputs, err := transfer.Find(paths, f.name, cmd.InOrStdin(), func(path, why string) {
		log.Warn("skipped", "path", path, "reason", why)
	})
	if err != nil {
		return err
	}
	defer inputs.Close()
	removeCopies, err := f.prepareCopies(&cfg)
	if err != nil {
		return err
	}
	defer removeCopies()
	closeOutput, err := f.openOutput(&cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeOutput()) }()
	if err := f.listen(&cfg); err != nil {
		return err
	}

	out := sendPrinter{newPrinter(cmd, f.json)}
	cfg.OnFile = out.file
	t, err := transfer.New(inputs, cfg)
	if err != nil {
		return usagef("%w", err)
	}
	if url := t.AnnouncementURL(); url != "" {
		log.Info("serving repair", "announcement", url)
	}
	stopProgress := out.showProgress(func() string { return progressText(t.Stats().PayloadBytes, inputs.Bytes*int64(cfg.Rounds)) })
	summary, err := t.Run(cmd.Context())
	stopProgress()
	out.summary(summary)
	return err
}

// prepareCopies finds a folder for compressed or encrypted copies. Only ciphertexts outlast the command.
func (f *sendFlags) prepareCopies(cfg *transfer.Config) (remove func(), err error) {
	opts, log := &cfg.Describe, cfg.Session.Logger
	if opts.Key != nil {
		if opts.Dir = f.keptDir; opts.Dir == "" {
			opts.Dir, err = os.UserCacheDir()
			opts.Dir = filepath.Join(opts.Dir, "flutecast", "ciphertexts")
		}
		if err == nil {
			err = os.MkdirAll(opts.Dir, 0o700)
		}
		if err == nil {
			err = sender.PruneCiphertexts(opts.Dir, keepCiphertexts)
		}
		if err == nil || f.keptDir != "" {
			return func() {}, err
		}
		log.Warn("ciphertexts cannot be kept, so receivers cannot resume after this command ends; name a folder with --cache", "error", err)
	} else if !opts.Gzip {
		return func() {}, nil
	}
	opts.Dir, err = os.MkdirTemp("", "flutecast-send-")
	return func() { os.RemoveAll(opts.Dir) }, err
}

func (f *sendFlags) openOutput(cfg *transfer.Config) (closeOutput func() error, err error) {
	if f.pcap != "" {
		return f.openCapture(cfg)
	}
	socket, err := mcast.Dial(f.socket)
	if err != nil {
		return nil, usagef("%w", err)
	}
	cfg.Session.Output, cfg.Session.Pacer, cfg.Source = socket, pace.New(int64(f.rate)), socket.Source().Addr()
	cfg.Session.Logger.Info("sending", "group", socket.Dest(), "from", socket.Source(), "tsi", f.tsi,
		"rate", units.FormatRate(int64(f.rate)), "mode", socket.Mode())
	return socket.Close, nil
}

func (f *sendFlags) openCapture(cfg *transfer.Config) (closeOutput func() error, err error) {
	// Checked first, so that a slip in the flags does not cost the file its content.
	w := f.captureTo(io.Discard)
	cfg.Session.Output = w
	if _, err := sender.New(cfg.Session); w.Err() != nil || err != nil {
		return nil, usagef("%w", cmp.Or(w.Err(), err))
	}
	file, err := os.Create(f.pcap)
	if err != nil {
		return nil, err
	}
	w = f.captureTo(file)
	cfg.Session.Output = w
	return func() error { return errors.Join(w.Close(), file.Close()) }, nil
}

func (f *sendFlags) captureTo(file io.Writer) *capture.Writer {
	// Addresses for documentation, and a port of its own as a socket would have:
	// that keeps two runs apart when their captures are merged.
	from := netip.MustParseAddr("192.0.2.1")
	if !f.socket.Dest.Addr().Is4() {
		from = netip.MustParseAddr("2001:db8::1")
	}
	source := netip.AddrPortFrom(from, uint16(49152+rand.IntN(16384)))
	return capture.NewWriter(file, source, f.socket.Dest, int64(f.rate), time.Now(),
		capture.Options{MTU: f.socket.MTU, TTL: f.socket.TTL, DSCP: f.socket.DSCP})
}

func (f *sendFlags) listen(cfg *transfer.Config) (err error) {
	if f.repairListen == "" {
		return nil
	}
	address := f.repairListen
	if _, err := strconv.ParseUint(address, 10, 16); err == nil {
		address = ":" + address
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		return usagef("--repair-listen %q is not ADDR:PORT or :PORT", f.repairListen)
	}
	if cfg.Listener, err = net.Listen("tcp", address); err != nil {
		return fmt.Errorf("--repair-listen: %w", err)
	}
	if at := cfg.Listener.Addr().(*net.TCPAddr).AddrPort().Addr().Unmap(); !at.IsUnspecified() && at != cfg.Source {
		cfg.Session.Logger.Warn("repair is not served on the address that the packets come from, so receivers need --repair-host or the announcement",
			"repair", at, "source", cfg.Source)
	}
	return nil
}
