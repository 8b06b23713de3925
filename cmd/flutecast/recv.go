package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/follow"
	"example.com/flutecast/cmd/flutecast/internal/metrics"
	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/receiver"
)

func newRecvCommand() *cobra.Command {
	var f recvFlags
	cmd := &cobra.Command{
		Use:   "recv --out DIR|-|DEVICE (--iface IF | --pcap FILE)",
		Short: "Receive files into a folder, a disk or standard output",
		Long: `Receive what send or serve multicasts on a network.

A file appears only when it is whole and verified. Unfinished work is kept in DIR/.flutecast,
and the next run carries on with it. Without --once, --count or --timeout, recv runs until
you interrupt it.

With --out - or a block device, recv writes one file or stream there, and ends. Only verified
bytes are written, and exit status 0 means that all of them were.`,
		Example: `# Receive one transfer into a folder, and end.
flutecast recv --out incoming --iface eth0 --once
# Keep receiving, and run a program on each new file.
flutecast recv --out incoming --iface eth0 --exec ./install.sh
# Write a disk image over a disk.
flutecast recv --out /dev/sdb --overwrite --iface eth0
# Take the group and the repair service from an announcement.
flutecast recv --out incoming --iface eth0 --announcement http://sender:8080/announcement`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.register(cmd)
	return cmd
}

var (
	errCounted  = errors.New("enough files have come")
	errTimedOut = errors.New("no progress")
)

func (f *recvFlags) run(cmd *cobra.Command) error {
	session, err := f.check(cmd)
	if err != nil {
		return err
	}
	const leastThreads = 4 // with fewer, the socket's reader may wait for one while a small buffer overflows
	if runtime.GOMAXPROCS(0) < leastThreads && os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(leastThreads)
	}
	if f.announcement != "" {
		f.cfg.Logger = slog.New(expectSilence{f.cfg.Logger.Handler()})
	}
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	var r *receiver.Receiver
	out := newOutcomes(f.printer(cmd), f.count, func(last bool) {
		if !last || r.Stats().Trees == 0 { // links and folders follow the last file
			stop(errCounted)
		}
	})
	f.cfg.OnTree = out.addTree
	hook := &program{cmd: cmd, path: f.program, log: f.cfg.Logger}
	if f.program != "" {
		f.cfg.Process = hook.process
	}
	var announcements *follow.Follower
	f.cfg.OnFile = func(res receiver.Result) {
		out.add(res)
		if f.follow {
			announcements.Arrived(res)
		}
	}
	r, err = receiver.New(f.cfg)
	if err != nil {
		return err
	}
	defer r.Close()
	announcements = follow.New(r, f.cfg.Logger)
	if f.metricsListen != "" {
		listener, err := metrics.ListenReceiver(f.metricsListen, version(), r.Stats, func() error { return cmp.Or(r.Err(), announcements.Err()) })
		if err != nil {
			return err
		}
		defer listener.Close()
		f.cfg.Logger.Info("serving metrics", "url", listener.URL())
	}

	if f.pcap != "" {
		err = f.replay(ctx, cmd, r, session)
	} else {
		err = f.listen(ctx, stop, r, session, announcements, screenOf(cmd))
	}
	stats := r.Stats()
	logStats(f.cfg.Logger, stats)
	switch cause := context.Cause(ctx); {
	case f.single():
		err = f.outputVerdict(err, cause)
	case f.cfg.Once && errors.Is(cause, errTimedOut) && err != nil:
		err = fmt.Errorf("%w (%w)", err, cause)
	case err == nil, f.cfg.Once && !errors.Is(cause, context.Canceled):
		err = cmp.Or(out.verdict(cause, f.pcap != "", stats), err)
	}
	return errors.Join(err, hook.verdict())
}

func (f *recvFlags) replay(ctx context.Context, cmd *cobra.Command, r *receiver.Receiver, session receiver.Session) (err error) {
	only := []receiver.Session{session}
	if f.announcement != "" {
		if only, err = follow.Sessions(f.announcement); err != nil {
			return err
		}
	}
	pcap := cmd.InOrStdin()
	if f.pcap != "-" {
		file, err := os.Open(f.pcap)
		if err != nil {
			return err
		}
		defer file.Close()
		pcap = file
	}
	if err := r.Replay(ctx, pcap, only...); err != nil {
		return fmt.Errorf("%s: %w", f.pcap, err)
	}
	return nil
}

func (f *recvFlags) listen(ctx context.Context, stop context.CancelCauseFunc, r *receiver.Receiver, session receiver.Session, announcements *follow.Follower, screen *terminal.Screen) (err error) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stop(nil)
	tasks.Go(func() { announcements.Run(ctx) })
	switch {
	case isWebURL(f.announcement):
		tasks.Go(func() {
			if err := announcements.Watch(ctx, f.announcement); err != nil {
				stop(err)
			}
		})
	case f.announcement != "":
		err = announcements.JoinFile(f.announcement)
	default:
		if _, err = r.Join(session); err == nil {
			f.cfg.Logger.Info("listening", "group", session.Group, "interface", f.cfg.Interface, "id", r.ID())
		}
	}
	if err != nil {
		return err
	}
	if f.timeout > 0 {
		tasks.Go(func() { watchProgress(ctx, stop, r, time.Duration(f.timeout)) })
	}
	var display progress.Recv
	defer screen.Show(ctx, func(now time.Time) terminal.View { return display.Sample(now, r.Stats()) })()
	return r.Run(ctx)
}

func isWebURL(text string) bool { return text != "" && checkWebURL("", text) == nil }

func watchProgress(ctx context.Context, stop context.CancelCauseFunc, r *receiver.Receiver, timeout time.Duration) {
	for wait := timeout; wait > 0; wait = timeout - time.Since(r.Stats().ProgressAt) {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
	stop(fmt.Errorf("%w for %v", errTimedOut, timeout))
}

func logStats(log *slog.Logger, s receiver.Stats) {
	attrs := []any{"files", s.Delivered, "packets", s.Packets}
	for _, count := range []struct {
		name string
		n    uint64
	}{
		{"malformed", s.Malformed}, {"other_sessions", s.Foreign}, {"without_fdt", s.Undescribed}, {"bad_fdts", s.BadFDTs},
		{"kernel_drops", s.KernelDrops}, {"truncated", s.Truncated}, {"repaired_bytes", uint64(s.RepairedBytes)},
	} {
		if count.n > 0 {
			attrs = append(attrs, count.name, count.n)
		}
	}
	if s.Mode != "" {
		attrs = append(attrs, "mode", s.Mode)
	}
	log.Info("received", attrs...)
}
