package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"example.com/flutecast/cmd/flutecast/internal/server"
)

// hangups takes SIGHUP over until stop, so that it no longer ends the process.
func hangups() (_ <-chan os.Signal, stop func()) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	return signals, func() { signal.Stop(signals) }
}

// wait is s.Wait, with a reload of the configuration for each signal meanwhile.
func (f *serveFlags) wait(ctx context.Context, s *server.Server, signals <-chan os.Signal, log *slog.Logger) error {
	ended := make(chan error, 1)
	go func() { ended <- s.Wait(ctx) }()
	for {
		select {
		case err := <-ended:
			return err
		case <-signals:
			f.reload(ctx, s, log)
		}
	}
}

func (f *serveFlags) reload(ctx context.Context, s *server.Server, log *slog.Logger) {
	var needRestart []string
	cfg, err := f.load()
	if err == nil {
		needRestart, err = s.Reload(ctx, cfg)
	}
	if err != nil {
		log.Error("the configuration was not reloaded, and nothing has changed", "error", err)
		return
	}
	if len(needRestart) > 0 {
		log.Warn("some changes take effect only at the next start", "keys", strings.Join(needRestart, ", "))
	}
	m := cfg.MCData
	log.Info("reloaded the configuration", "providers", len(cfg.Providers), "users", len(m.Users), "groups", len(m.Groups), "partners", len(m.Partners))
}
