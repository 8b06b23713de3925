package main

import (
	"context"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
)

type screenKey struct{}

func withScreen(ctx context.Context, stderr io.Writer) context.Context {
	return context.WithValue(ctx, screenKey{}, terminal.Open(stderr))
}

// screenOf returns nil unless standard error is a terminal.
func screenOf(cmd *cobra.Command) *terminal.Screen {
	screen, _ := cmd.Context().Value(screenKey{}).(*terminal.Screen)
	return screen
}

// wording is how a terminal shows the messages that programs know by a word or two.
var wording = map[string]string{
	"sending":         "sending to {group} from {from}{-tsi}{-mode}",
	"serving":         "listening on {listen}, with multicast on {iface}{-url}{-credentials}",
	"serving repair":  "this transfer is announced at {announcement}",
	"serving metrics": "metrics are at {url}",
	"listening":       "listening to {group} on {interface}, as receiver {id}",
	"received":        "files received: {files}{-packets}{-repaired_bytes}{-mode}",
	"skipped":         "skipped {path}",

	"not all have answered the roll, so the rate stays at or under 100 Mbit/s until they do": "only {answered} of {of} receivers have answered, so the rate stays at or under 100 Mbit/s for now",

	"permissions are not sent without --archive, so programs lose their execute bits and private files become readable": "without --archive, programs lose their execute bits and private files become readable; the first such file is {first}{-executable}{-private}",
}

// newLogger logs to standard error: as sentences on a terminal, and otherwise
// as key=value pairs. Every format quotes control characters.
func newLogger(cmd *cobra.Command) *slog.Logger {
	opts, screen := &slog.HandlerOptions{}, screenOf(cmd)
	verbose, _ := cmd.Flags().GetBool("verbose")
	if verbose {
		opts.Level = slog.LevelDebug
	}
	switch asJSON, _ := cmd.Flags().GetBool("log-json"); {
	case asJSON:
		return slog.New(slog.NewJSONHandler(screen.Beside(cmd.ErrOrStderr()), opts))
	case screen == nil:
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), opts))
	}
	runsForDays := cmd.Name() == "serve" || cmd.Name() == "listen"
	return slog.New(terminal.Sentences{Out: screen, Style: screen.Style, Verbose: verbose, Clock: verbose || runsForDays, Wording: wording})
}

// silenceWarning is what a receiver logs when it has heard nothing since its start.
const silenceWarning = "joined, but no multicast has come; is a sender running, and on this interface's network?"

// expectSilence turns silenceWarning into a note, for the sessions of an
// announcement. A server sends nothing on those until it is given a file.
type expectSilence struct{ slog.Handler }

func (h expectSilence) Handle(ctx context.Context, r slog.Record) error {
	if r.Message == silenceWarning {
		r.Level, r.Message = slog.LevelInfo, "waiting for files; if some are being sent now, their multicast does not reach this machine"
	}
	return h.Handler.Handle(ctx, r)
}
