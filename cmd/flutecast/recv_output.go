package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"example.com/flutecast/internal/blockdev"
)

// single reports whether --out takes one file or stream, and is not a folder.
func (f *recvFlags) single() bool { return f.cfg.Output != nil || f.cfg.Device != "" }

// checkOutput finds out what --out names.
func (f *recvFlags) checkOutput(cmd *cobra.Command) error {
	cfg, out := &f.cfg, f.cfg.Dir
	switch _, err := os.Stat(out); {
	case out == "-":
		if file, ok := cmd.OutOrStdout().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			return usagef("--out - would write the sender's bytes to this terminal; redirect them, or pipe them into a program")
		}
		signal.Ignore(syscall.SIGPIPE) // so that the sender can be told of a reader that has gone
		cfg.Output = cmd.OutOrStdout()
	case blockdev.Is(out) && !cfg.Overwrite:
		return usagef("%s is a block device, and all that it holds would be lost; add --overwrite if that is what you want", out)
	case blockdev.Is(out):
		cfg.Device = out
	case errors.Is(err, fs.ErrNotExist) && (filepath.Dir(out) == "/dev" || filepath.Dir(filepath.Dir(out)) == "/dev/disk" || filepath.Dir(out) == "/dev/mapper"):
		return usagef("--out: there is no device %s", out)
	default:
		return nil
	}
	if f.program != "" || f.follow || f.count > 1 || cfg.AllowDelete {
		return usagef("--out %s takes one file or stream, so it cannot go with --exec, --follow, --count or --allow-delete", out)
	}
	if cfg.Dir, f.count = "", 0; !cmd.Flags().Changed("max-size") {
		cfg.MaxFileSize = 0
	}
	return nil
}

// printer keeps results out of the data on standard output.
func (f *recvFlags) printer(cmd *cobra.Command) *printer {
	if f.cfg.Output != nil {
		return printerTo(cmd, cmd.ErrOrStderr(), f.json)
	}
	return newPrinter(cmd, f.json)
}

// outputVerdict adds to a failure what ended the run, and what it has left behind.
func (f *recvFlags) outputVerdict(err, cause error) error {
	if err != nil && cause != nil && !errors.Is(cause, context.Canceled) {
		err = fmt.Errorf("%w (%w)", err, cause)
	}
	if err != nil && f.cfg.Device != "" {
		err = fmt.Errorf("%s does not hold the image: %w", f.cfg.Device, err)
	}
	return err
}
