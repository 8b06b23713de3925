package main

import (
	"encoding/json"
	"fmt"
	"io"
	"sync"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/internal/textenc"
)

// printer writes results to standard output, above the live display on a terminal.
type printer struct {
	stdout, stderr io.Writer
	json           *json.Encoder // nil for text
	watched        bool          // results go to a terminal, where no program reads their wording

	mu   sync.Mutex
	lost error // of the first result that could not be written
}

func newPrinter(cmd *cobra.Command, asJSON bool) *printer {
	p := printerTo(cmd, cmd.OutOrStdout(), asJSON)
	cmd.PostRunE = func(*cobra.Command, []string) error { // so that no command succeeds whose results are lost
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.lost
	}
	return p
}

func printerTo(cmd *cobra.Command, results io.Writer, asJSON bool) *printer {
	screen := screenOf(cmd)
	p := &printer{stdout: screen.Beside(results), stderr: screen.Beside(cmd.ErrOrStderr())}
	if _, p.watched = p.stdout.(*terminal.Screen); asJSON {
		p.json = json.NewEncoder(p.stdout)
		p.json.SetEscapeHTML(false)
	}
	return p
}

// result prints value as a JSON line, or else text.
func (p *printer) result(value any, text string) { p.print(p.stdout, value, text) }

// failure is result, but text goes to standard error.
func (p *printer) failure(value any, text string) { p.print(p.stderr, value, text) }

func (p *printer) print(w io.Writer, value any, text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var err error
	if p.json != nil {
		err = p.json.Encode(value)
	} else if screen, ok := w.(*terminal.Screen); ok {
		_, err = fmt.Fprintln(w, screen.Fold(textenc.Printable(text)))
	} else {
		_, err = fmt.Fprintln(w, textenc.Printable(text))
	}
	if err != nil && p.lost == nil {
		p.lost = fmt.Errorf("some results could not be printed: %w", err)
		fmt.Fprintln(p.stderr, "flutecast: carrying on, though", p.lost)
	}
}
