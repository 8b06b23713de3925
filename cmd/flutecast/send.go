package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/sender"
)

func newSendCommand() *cobra.Command {
	var f sendFlags
	cmd := &cobra.Command{
		Use:   "send PATH... (--iface IF | --tunnel ADDR:PORT | --pcap FILE)",
		Short: "Send files, folders, a disk or standard input to every machine that runs recv",
		Long: `Send files, folders, a block device or standard input (-) to every machine that runs recv on
the same network. A folder arrives under its own name; send FOLDER/. for its contents alone.

With --wait-for, send goes as fast as the slowest receiver can take, repairs what each one
misses, and ends when they have confirmed everything. Without it or --repair-listen, nothing
comes back from the receivers, and only --expect-loss and --rounds protect against loss.`,
		Example: `# Copy a file to 20 machines, and wait until each has confirmed it.
flutecast send image.raw --iface eth0 --wait-for 20
# Mirror a folder to all who answer, with permissions, links and deletions.
flutecast send app --iface eth0 --wait-for all --archive --delete --exclude '*.tmp'
# Clone a disk, for receivers to write as it comes.
flutecast send /dev/sdb --stream --iface eth0 --wait-for 20
# Send over a link with no way back, which loses up to 5% of the packets.
flutecast send maps --iface eth0 --rate 20M --expect-loss 5%`,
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
	cfg, transfer, err := f.config(cmd, paths)
	if err != nil {
		return err
	}
	f.findCache(&cfg)
	if f.pcap != "" {
		file, usage := f.openCapture(&cfg)
		if usage != nil {
			return usage
		}
		defer func() { err = errors.Join(err, file.close()) }()
	}
	if err := f.listen(&cfg); err != nil {
		return err
	}
	out := &sendPrinter{printer: newPrinter(cmd, f.json), told: map[string]int{}}
	cfg.OnTrouble = out.trouble
	s, err := sender.New(cfg)
	if _, onDisk := errors.AsType[*fs.PathError](err); onDisk {
		return err
	} else if err != nil {
		return usagef("%w", err)
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	f.introduce(s, &cfg, cmd.Flags().Changed)

	transfer.OnFile = out.file
	display := progress.Send{Rounds: transfer.Rounds, WaitFor: cfg.WaitFor}
	stopProgress := screenOf(cmd).Show(cmd.Context(), func(now time.Time) terminal.View { return display.Sample(now, s.Live()) })
	summary, err := s.Send(cmd.Context(), transfer)
	if stopProgress(); summary.Elapsed > 0 {
		out.summary(summary, err == nil)
	}
	return err
}

// findCache names a folder for ciphertexts, which outlast the command.
func (f *sendFlags) findCache(cfg *sender.Config) {
	if cfg.Key == "" || cfg.CacheDir != "" || f.stream {
		return
	}
	dir, err := os.UserCacheDir()
	if dir = filepath.Join(dir, "flutecast", "ciphertexts"); err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		cfg.Logger.Warn("ciphertexts cannot be kept, so receivers cannot resume after this command ends; name a folder with --cache", "error", err)
		return
	}
	cfg.CacheDir = dir
}

func (f *sendFlags) listen(cfg *sender.Config) (err error) {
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
	return nil
}

// notWaiting are the flags that show that the user has planned for receivers who are not waited for.
var notWaiting = []string{"tunnel", "expect-loss", "repair", "rounds", "interval", "fec", "interleave", "repair-listen", "linger", "repair-url", "profile"}

// introduce logs where the session goes, and where it is repaired.
func (f *sendFlags) introduce(s *sender.Sender, cfg *sender.Config, given func(string) bool) {
	if f.pcap != "" {
		return
	}
	log := cfg.Logger
	if cfg.Tunnel.IsValid() {
		log = log.With("tunnel", cfg.Tunnel)
	}
	log.Info("sending", "group", cfg.Group, "from", s.Source(), "tsi", cfg.TSI, "rate", f.rate.String(), "mode", s.Stats().Mode)
	if cfg.WaitFor == 0 && !slices.ContainsFunc(notWaiting, given) {
		log.Info("add --wait-for N to go as fast as N receivers can take, and to have each confirm its files")
	}
	if cfg.Listener != nil {
		if at := cfg.Listener.Addr().(*net.TCPAddr).AddrPort().Addr().Unmap(); !at.IsUnspecified() && at != s.Source().Addr() {
			log.Warn("repair is not served on the address that the packets come from, so receivers need --repair-host or the announcement",
				"repair", at, "source", s.Source().Addr())
		}
	}
	if url := s.AnnouncementURL(); url != "" {
		log.Info("serving repair", "announcement", url)
	}
}
