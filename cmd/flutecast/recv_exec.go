package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/receiver"
)

// program runs --exec. The receiver calls it for one file at a time.
type program struct {
	cmd    *cobra.Command
	path   string
	log    *slog.Logger
	failed int
}

func (p *program) process(res receiver.Result) error {
	ctx := p.cmd.Context()
	err := p.run(res)
	for disk.Short(err) && pause(ctx, time.Second) {
		err = p.run(res)
	}
	if err == nil {
		return nil
	}
	p.failed++
	// The signal that ends recv often reaches the program too, and may do so first.
	exit, ended := errors.AsType[*exec.ExitError](err)
	if (disk.Short(err) || ended && !exit.Exited()) && !pause(ctx, 100*time.Millisecond) {
		p.log.Warn("--exec was interrupted, and runs again at the next start", "path", res.Path)
		return fmt.Errorf("--exec was interrupted: %w", context.Canceled)
	}
	p.log.Error("--exec failed", "path", res.Path, "error", err)
	return fmt.Errorf("--exec: %w", err)
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *program) run(res receiver.Result) error {
	path, err := filepath.Abs(res.Path) // so that no name can pass for an option
	if err != nil {
		return err
	}
	run := exec.Command(p.path, path)
	run.Env = append(os.Environ(), "FLUTECAST_LOCATION="+res.Location, "FLUTECAST_STATUS="+string(res.Status))
	run.Stdout, run.Stderr = p.cmd.ErrOrStderr(), p.cmd.ErrOrStderr() // standard output is for results
	defer screenOf(p.cmd).Pause()()
	return run.Run()
}

// verdict is for when the receiver has ended.
func (p *program) verdict() error {
	if p.failed > 0 {
		return fmt.Errorf("--exec failed for %d files", p.failed)
	}
	return nil
}
