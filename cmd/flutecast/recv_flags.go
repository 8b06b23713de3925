package main

import (
	"cmp"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver"
)

type recvFlags struct {
	cfg                 receiver.Config
	pcap, group, source string
	announcement        string
	follow              bool
	tsi                 uint64
	count               int
	timeout             units.Duration
	maxSize, readBuffer units.Size
	dialect             string
	program             string
	metricsListen       string
	json                bool
}

func (f *recvFlags) register(cmd *cobra.Command) {
	f.maxSize = receiver.DefaultMaxFileSize
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.StringVar(&f.cfg.Dir, "out", "", "the `folder` in which files land, or a block device, or - for standard output")
	fs.StringVar(&f.cfg.Interface, "iface", "", "network `interface` to listen on, by name or address")
	fs.StringVar(&f.pcap, "pcap", "", "read the packets from this capture `file`, and not from the network; - is standard input")
	fs.StringVar(&f.group, "group", "", "multicast group, or an address of this machine, as `ADDR:PORT` (default "+mcast.DefaultGroup.String()+")")
	fs.StringVar(&f.announcement, "announcement", "", "join the sessions that this `URL` or file describes: a server's announcement, or an SDP file")
	fs.BoolVar(&f.follow, "follow", false, "also join the sessions of announcements that arrive as files")
	fs.Uint64Var(&f.tsi, "tsi", 0, "take only the session with this number (default all)")
	fs.StringVar(&f.source, "source", "", "take only the sender with this `address` (source-specific multicast)")
	fs.BoolVar(&f.cfg.Once, "once", false, "end when a sender's transfer is over, with status 0 if all of it has arrived")
	fs.IntVar(&f.count, "count", 0, "end after this many files")
	fs.Var(&f.timeout, "timeout", "end after this long without progress")
	fs.BoolVar(&f.cfg.Overwrite, "overwrite", false, "also replace files that recv did not write, or write to a device")
	fs.BoolVar(&f.cfg.AllowDelete, "allow-delete", false, "let send --delete remove files that recv wrote, and nobody has changed")
	fs.Var(&f.maxSize, "max-size", "refuse larger files")
	fs.StringVar(&f.program, "exec", "", "run this `program`, with no shell, with the path of each new file")

	fs.StringVar(&f.cfg.Trust, "trust", "", "publish only files whose signature matches this sign.pub `file` (or $"+envTrust+")")
	fs.StringVar(&f.cfg.Key, "key", "", "decrypt with this group.key `file` (or $"+envGroupKey+")")
	fs.StringVar(&f.cfg.Name, "name", "", "the `name` under which the sender lists this receiver (default the host name)")
	fs.StringArrayVar(&f.cfg.RepairHosts, "repair-host", nil, "let the sender direct repair requests to this other `host` (repeatable)")
	fs.StringArrayVar(&f.cfg.RepairURLs, "repair-url", nil, "`URL` of a web server that has the files, to fetch missing parts from (repeatable)")
	fs.BoolVar(&f.cfg.NoRepair, "no-repair", false, "send nothing back: no repair request and no report")

	fs.StringVar(&f.dialect, "rs-dialect", "", "the `name` of the Reed-Solomon dialect, for senders that give none: rizzo, sequential or rfc (default detected)")
	fs.Var(&f.readBuffer, "read-buffer", "socket buffer to ask for (default 128 MiB)")
	fs.BoolVar(&f.cfg.NoOffload, "no-offload", false, "do without UDP receive offload")
	fs.BoolVar(&f.cfg.Portable, "portable", false, "make one system call for each packet, as on macOS and Windows")
	fs.StringVar(&f.metricsListen, "metrics-listen", "", "serve /metrics and /healthz on `ADDR:PORT`")
	fs.BoolVar(&f.json, "json", false, "print a JSON line for each file")
}

// check completes f.cfg, and returns the sessions that the flags select.
func (f *recvFlags) check(cmd *cobra.Command) (s receiver.Session, err error) {
	given := cmd.Flags().Changed
	if err := f.checkCombinations(given); err != nil {
		return s, err
	}
	s = receiver.Session{TSI: f.tsi, AnyTSI: !given("tsi")}
	if f.group != "" || f.pcap == "" {
		if s.Group, err = mcast.ParseGroup(cmp.Or(f.group, mcast.DefaultGroup.String())); err != nil {
			return s, usagef("--group: %w", err)
		}
	}
	if f.source != "" {
		if s.Source, err = netip.ParseAddr(strings.TrimSpace(f.source)); err != nil {
			return s, usagef("--source %q is not an IP address", f.source)
		}
	}
	if f.dialect != "" {
		if f.cfg.Dialect, err = fec.ParseDialect(f.dialect); err != nil {
			return s, usagef("%w", err)
		}
	}
	if f.program != "" {
		if f.program, err = exec.LookPath(f.program); err != nil {
			return s, usagef("--exec takes one program, without arguments: %w", err)
		}
	}
	for _, url := range f.cfg.RepairURLs {
		if err := checkWebURL("--repair-url", url); err != nil {
			return s, err
		}
	}
	if !given("name") {
		f.cfg.Name, _ = os.Hostname() // the ID will do without it
	}
	f.cfg.Silence = time.Duration(f.timeout)
	f.cfg.MaxFileSize, f.cfg.ReadBuffer, f.cfg.Logger = int64(f.maxSize), int(f.readBuffer), newLogger(cmd)
	if err := f.checkOutput(cmd); err != nil {
		return s, err
	}
	return s, f.checkKeys()
}

func (f *recvFlags) checkCombinations(given func(string) bool) error {
	switch {
	case f.cfg.Dir == "":
		return usagef("name the folder for the files with --out")
	case f.cfg.Interface == "" && f.pcap == "":
		return usagef("name an interface with --iface, or a capture file with --pcap. This machine has:\n%s", mcast.DescribeInterfaces())
	case f.pcap != "" && (f.cfg.Interface != "" || f.follow || isWebURL(f.announcement)):
		return usagef("--pcap takes the place of the network, so it cannot go with --iface, --follow or an announcement's URL")
	case f.announcement != "" && (f.group != "" || f.source != "" || given("tsi")):
		return usagef("--announcement names the group, source and TSI, so it cannot go with --group, --source or --tsi")
	case f.cfg.Once && (f.pcap != "" || f.follow || f.count != 0):
		return usagef("--once ends with one sender's transfer, so it cannot go with --pcap, --follow or --count")
	case f.count < 0:
		return usagef("--count cannot be negative")
	case f.maxSize <= 0:
		return usagef("--max-size must be above 0")
	}
	return nil
}

func (f *recvFlags) checkKeys() error {
	f.cfg.Trust, f.cfg.Key = cmp.Or(f.cfg.Trust, os.Getenv(envTrust)), cmp.Or(f.cfg.Key, os.Getenv(envGroupKey))
	if f.cfg.Trust != "" {
		if _, err := trust.LoadVerifier(f.cfg.Trust); err != nil {
			return usagef("--trust: %w", err)
		}
	}
	if f.cfg.Key != "" {
		if _, err := trust.LoadGroupKey(f.cfg.Key); err != nil {
			return usagef("--key: %w", err)
		}
	}
	return nil
}
