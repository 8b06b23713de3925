package main

import (
	"cmp"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/exclude"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/internal/tunnel"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/sender"
)

const (
	envGroupKey = "FLUTECAST_KEY"
	envSignKey  = "FLUTECAST_SIGN_KEY"
	envTrust    = "FLUTECAST_TRUST"

	defaultExpectLoss = 0.01
	fastLinkFrom      = 2e9
)

type sendFlags struct {
	cfg                  sender.Config
	pcap, group          string
	interleave           int
	rate                 rateFlag
	minRate, maxRate     rateFlag
	code, dialect        string
	profile              string
	expectLoss, repair   units.Share
	symbolSize           units.Size
	rounds               string
	interval             units.Duration
	json, stream         bool
	name, baseURL        string
	archive, delete      bool
	exclude              []string
	repairListen, mirror string
	backoff              units.Duration
	timeout, linger      units.Duration
	budget               units.Share
}

func (f *sendFlags) register(cmd *cobra.Command) {
	f.budget = sender.DefaultRepairBudget
	f.backoff, f.timeout, f.linger = units.Duration(sender.DefaultRepairBackoff), units.Duration(30*time.Second), units.Duration(10*time.Second)
	fs := cmd.Flags()
	fs.SortFlags = false
	fs.StringVar(&f.cfg.Interface, "iface", "", "network `interface` to send on, by name or address")
	fs.Func("tunnel", "send the multicast IP packets inside UDP to `ADDR:PORT`, such as a mobile network's gateway, in the format of its MB2-U interface", func(text string) (err error) {
		f.cfg.Tunnel, err = tunnel.ParseEndpoint(text)
		return err
	})
	fs.StringVar(&f.pcap, "pcap", "", "write the packets to this capture `file`, and not to the network")
	fs.StringVar(&f.group, "group", mcast.DefaultGroup.String(), "multicast group, or one host, as `ADDR:PORT`")
	fs.Uint64Var(&f.cfg.TSI, "tsi", 1, "the session's number, or transport session identifier")
	fs.Var(&f.rate, "rate", "bits a second on the wire, such as 500M; max for no limit, or auto to follow the receivers (default auto with --wait-for, otherwise 100M)")
	fs.Var(&f.minRate, "min-rate", "with --rate auto, do not slow down below this; slower receivers catch up later")
	fs.Var(&f.maxRate, "max-rate", "with --rate auto, never send faster than this")
	fs.StringVar(&f.code, "fec", "auto", "the `code` for forward error correction: auto, none, rs, rs129, raptor or raptorq")
	fs.Var(&f.expectLoss, "expect-loss", "send enough extra packets to make up for this much loss, such as 5% (default 1%; 0% with --wait-for, --repair-listen or --fec none)")
	fs.Var(&f.repair, "repair", "send exactly this share of extra packets, in place of --expect-loss")
	fs.StringVar(&f.rounds, "rounds", "1", "send everything `N` times, or forever")
	fs.Var(&f.interval, "interval", "least time between the starts of a file's rounds")
	fs.StringVar(&f.profile, "profile", "lan", "the `name` of the rules to keep to: lan, or 3gpp for the download profile of TS 26.346")
	fs.StringVar(&f.dialect, "rs-dialect", "rizzo", "the `name` of the Reed-Solomon dialect: rizzo, sequential or rfc")
	fs.BoolVar(&f.cfg.Gzip, "gzip", false, "compress the files that shrink")
	fs.BoolVar(&f.cfg.MD5, "md5", false, "add Content-MD5, for other receivers to check")
	fs.BoolVar(&f.stream, "stream", false, "send the one PATH in pieces as it is read, for receivers to write as they come")
	fs.StringVar(&f.name, "name", "", "the `name` that the one PATH gets at the receivers (default its own; stdin for -)")
	fs.StringVar(&f.baseURL, "base-url", "", "start each Content-Location with this `URL` instead of file:///")
	fs.BoolVar(&f.archive, "archive", false, "also carry permissions, times, symbolic links and empty folders")
	fs.BoolVar(&f.delete, "delete", false, "have receivers with --allow-delete remove what is no longer in the folders")
	fs.StringArrayVar(&f.exclude, "exclude", nil, "leave out what matches this `pattern`, as rsync does (repeatable)")

	fs.StringVar(&f.repairListen, "repair-listen", "", "serve repair, reports and the announcement on `ADDR:PORT`")
	fs.Var((*waitFlag)(&f.cfg.WaitFor), "wait-for", "adapt to the receivers, and end when N of them, or all that answer, have confirmed every file")
	fs.Var(&f.timeout, "timeout", "with --wait-for, give up after this long without progress, or never if 0; if given, it also replaces the minute for which a lost network is awaited")
	fs.Var(&f.linger, "linger", "without --wait-for, serve repair until nobody has asked for this long")
	fs.Var(&f.backoff, "repair-backoff", "have receivers spread their requests over this long")
	fs.Var(&f.budget, "repair-budget", "multicast at most this share of each file as repair; 0% leaves all repair to unicast")
	fs.StringVar(&f.mirror, "repair-url", "", "`URL` of a web server or cache that has the files, for byte-range repair")

	fs.StringVar(&f.cfg.SigningKey, "sign", "", "sign the files with this sign.key `file` (or $"+envSignKey+")")
	fs.StringVar(&f.cfg.Key, "key", "", "encrypt the files with this group.key `file` (or $"+envGroupKey+")")
	fs.StringVar(&f.cfg.CacheDir, "cache", "", "`folder` for the ciphertexts of --key (default in the user's cache)")

	fs.IntVar(&f.cfg.TTL, "ttl", 0, "hop limit; raise it to cross routers (default 1 for a group)")
	fs.IntVar(&f.cfg.DSCP, "dscp", 0, "mark the packets with this DiffServ code point")
	fs.IntVar(&f.cfg.MTU, "mtu", 0, "largest IP packet, in bytes (default 1500, or the interface's if less)")
	fs.Var(&f.symbolSize, "symbol-size", "most bytes of file in a packet (default the largest multiple of 64 that fits)")
	fs.IntVar(&f.interleave, "interleave", 0, "mix up to `N` blocks of a file, against bursts of loss (default 16)")
	fs.IntVar(&f.cfg.Version, "flute-version", 1, "1 (RFC 3926) or 2 (RFC 6726)")
	fs.BoolVar(&f.cfg.NoOffload, "no-offload", false, "do without UDP segmentation offload")
	fs.BoolVar(&f.cfg.Portable, "portable", false, "make one system call for each packet, as on macOS and Windows")
	fs.BoolVar(&f.json, "json", false, "print results as JSON lines")
}

// config checks the flags, and builds all of the configuration that needs no socket or file.
func (f *sendFlags) config(cmd *cobra.Command, paths []string) (cfg sender.Config, t sender.Transfer, err error) {
	given := cmd.Flags().Changed
	f.defaultRate()
	if err := f.checkCombinations(given, paths); err != nil {
		return cfg, t, err
	}
	cfg = f.cfg
	if cfg.Group, err = mcast.ParseGroup(f.group); err != nil {
		return cfg, t, usagef("--group: %w", err)
	}
	// On the command line, 0 never stands for a default.
	cfg.RepairBudget, cfg.RepairBackoff = cmp.Or(float64(f.budget), -1), max(time.Duration(f.backoff), 1)
	cfg.Rate, cfg.MinRate, cfg.MaxRate = int64(f.rate), int64(f.minRate), max(int64(f.maxRate), 0)
	cfg.Logger = newLogger(cmd)
	t = sender.Transfer{
		Paths: paths, Stdin: cmd.InOrStdin(), Name: f.name, Stream: f.stream, BaseURL: f.baseURL, MirrorURL: f.mirror,
		Archive: f.archive, Delete: f.delete, Exclude: f.exclude,
		Interval: time.Duration(f.interval), Patience: max(time.Duration(f.linger), 1),
	}
	if cfg.WaitFor != 0 {
		t.Patience = cmp.Or(time.Duration(f.timeout), -1)
	}
	if given("timeout") {
		t.Downtime = cmp.Or(time.Duration(f.timeout), -1)
	}
	if t.Rounds, err = f.parseRounds(); err != nil {
		return cfg, t, err
	}
	if err := f.applyCoding(given, &cfg); err != nil {
		return cfg, t, usagef("%w", err)
	}
	return cfg, t, checkKeys(&cfg)
}

func (f *sendFlags) checkCombinations(given func(string) bool, paths []string) error {
	switch {
	case f.cfg.Interface == "" && f.pcap == "" && !f.cfg.Tunnel.IsValid():
		return usagef("name an interface with --iface, a tunnel with --tunnel, or a capture file with --pcap. This machine has:\n%s", mcast.DescribeInterfaces())
	case f.cfg.Interface != "" && f.pcap != "":
		return usagef("--pcap takes the place of the network, so it cannot go with --iface")
	case f.pcap != "" && f.twoWay():
		return usagef("--pcap takes the place of the network, so it cannot go with --wait-for or --repair-listen")
	case given("expect-loss") && given("repair"):
		return usagef("give --expect-loss or --repair, not both")
	case f.rate == sender.RateAuto && !f.twoWay():
		return usagef("--rate auto needs to hear the receivers: add --wait-for")
	case f.rate != sender.RateAuto && (given("min-rate") || given("max-rate")):
		return usagef("--min-rate and --max-rate bound --rate auto, which is the default with --wait-for")
	case f.minRate < 0 || f.maxRate == sender.RateAuto || f.maxRate > 0 && f.minRate > f.maxRate:
		return usagef("--min-rate and --max-rate are rates such as 50M, and the first may not be above the second")
	case f.stream && len(paths) > 1:
		return usagef("--stream sends one PATH: - for standard input, a block device or a file")
	case f.stream && (slices.ContainsFunc([]string{"rounds", "interval", "repair-url", "archive", "delete", "exclude"}, given) || strings.EqualFold(f.profile, "3gpp")):
		return usagef("--stream sends bytes once, as they are read, so it cannot go with --rounds, --interval, --repair-url, --archive, --delete, --exclude or --profile 3gpp")
	case f.name != "" && len(paths) > 1:
		return usagef("--name can rename only one PATH")
	case f.cfg.Version != 1 && f.cfg.Version != 2:
		return usagef("--flute-version is 1 or 2")
	}
	if _, err := flute.LocationPath(flute.FileLocation(f.name)); f.name != "" && err != nil {
		return usagef("--name: %w", err)
	}
	if u, err := url.Parse(f.baseURL); f.baseURL != "" && (err != nil || !u.IsAbs() || strings.ContainsAny(f.baseURL, "?#")) {
		return usagef("--base-url %q is not an absolute URL without a query or a fragment", f.baseURL)
	}
	if _, err := exclude.Compile(f.exclude); err != nil {
		return usagef("--exclude: %w", err)
	}
	for _, path := range paths {
		if base := filepath.Base(path); f.delete && f.name == "" && (base == "." || base == ".." || base == string(filepath.Separator)) {
			return usagef("--delete cannot go with %s, which has no tree of its own at the receivers; send the folder by its name, or give it one with --name", path)
		}
		if f.pcap != "" && path != "-" && within(f.pcap, path) {
			return usagef("--pcap %s would be among the files that are sent (%s); write it somewhere else", f.pcap, path)
		}
	}
	return checkWebURL("--repair-url", f.mirror)
}

// within reports whether name, which need not exist yet, is the file top or lies in the folder top.
func within(name, top string) bool {
	topInfo, err := os.Stat(top)
	if err != nil {
		return false
	}
	if _, err := os.Stat(name); err != nil {
		name = filepath.Dir(name)
	}
	if name, err = filepath.Abs(name); err == nil {
		name, err = filepath.EvalSymlinks(name)
	}
	for below := ""; err == nil && name != below; below, name = name, filepath.Dir(name) {
		if info, err := os.Stat(name); err == nil && os.SameFile(info, topInfo) {
			return true
		}
	}
	return false
}

func checkWebURL(flag, text string) error {
	if u, err := url.Parse(text); text != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "") {
		return usagef("%s %q is not an http or https URL", flag, text)
	}
	return nil
}

func (f *sendFlags) parseRounds() (int, error) {
	text := strings.TrimSpace(f.rounds)
	if strings.EqualFold(text, "forever") {
		if f.pcap != "" {
			return 0, usagef("--rounds forever would fill the disk with --pcap")
		}
		return flute.Forever, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, usagef("--rounds %q is neither a number from 1 up nor forever", f.rounds)
	}
	return n, nil
}

func (f *sendFlags) applyCoding(given func(string) bool, cfg *sender.Config) (err error) {
	p := fec.Policy{
		SymbolLength: int(f.symbolSize), ExpectLoss: float64(f.expectLoss), Repair: float64(f.repair), FixedRepair: given("repair"),
		Interleave: f.interleave, FastLink: f.pcap == "" && (f.rate < 0 || f.rate > fastLinkFrom),
	}
	if p.Code, err = fec.ParseCode(f.code); err != nil {
		return err
	}
	if p.Dialect, err = fec.ParseDialect(f.dialect); err != nil {
		return err
	}
	if !given("expect-loss") && !given("repair") && !f.twoWay() && p.Code != fec.CodeNone {
		p.ExpectLoss = defaultExpectLoss
	}
	switch strings.ToLower(strings.TrimSpace(f.profile)) {
	case "lan":
	case "3gpp":
		p.MBMS, cfg.MD5 = true, true
	default:
		return usagef("--profile %q is neither lan nor 3gpp", f.profile)
	}
	switch {
	case p.MBMS && f.cfg.Gzip:
		return usagef("--gzip conflicts with --profile 3gpp: the download profile has no Content-Encoding (TS 26.346 §L.4)")
	case p.MBMS && given("rs-dialect"):
		return usagef("--rs-dialect conflicts with --profile 3gpp, which has no Reed-Solomon (TS 26.346 §7.2.2)")
	}
	cfg.FEC = p
	if err := (flute.SenderConfig{TSI: f.cfg.TSI, Version: f.cfg.Version, MBMS: p.MBMS}).Validate(); err != nil {
		return err
	}
	return p.Validate()
}

func checkKeys(cfg *sender.Config) error {
	cfg.SigningKey, cfg.Key = cmp.Or(cfg.SigningKey, os.Getenv(envSignKey)), cmp.Or(cfg.Key, os.Getenv(envGroupKey))
	if cfg.SigningKey != "" {
		signer, err := trust.LoadSigner(cfg.SigningKey)
		if err != nil {
			return usagef("--sign: %w", err)
		}
		cfg.SigningKey = signer.Secret() // a pipe can be read only once
	}
	if cfg.Key != "" {
		key, err := trust.LoadGroupKey(cfg.Key)
		if err != nil {
			return usagef("--key: %w", err)
		}
		cfg.Key = key.Secret()
	}
	return nil
}
