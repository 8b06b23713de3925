package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
)

const clearLine = "\r\x1b[K"

// printer writes results to standard output, under a progress line on a terminal.
type printer struct {
	stdout, stderr io.Writer
	json           *json.Encoder // nil for text

	mu      sync.Mutex
	showing bool
	lost    error // of the first result that could not be written
}

func newPrinter(cmd *cobra.Command, asJSON bool) *printer {
	p := printerTo(cmd.OutOrStdout(), cmd.ErrOrStderr(), asJSON)
	cmd.PostRunE = func(*cobra.Command, []string) error { // so that no command succeeds whose results are lost
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.lost
	}
	return p
}

func printerTo(stdout, stderr io.Writer, asJSON bool) *printer {
	p := &printer{stdout: stdout, stderr: stderr}
	if asJSON {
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
	p.hideProgress()
	var err error
	if p.json != nil {
		err = p.json.Encode(value)
	} else {
		_, err = fmt.Fprintln(w, textenc.Printable(text))
	}
	if err != nil && p.lost == nil {
		p.lost = fmt.Errorf("some results could not be printed: %w", err)
		fmt.Fprintln(p.stderr, "flutecast: carrying on, though", p.lost)
	}
}

func (p *printer) hideProgress() {
	if p.showing {
		fmt.Fprint(p.stderr, clearLine)
		p.showing = false
	}
}

// showProgress keeps a line up to date, if standard error is a terminal.
func (p *printer) showProgress(text func() string) (stop func()) {
	if f, ok := p.stderr.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return func() {}
	}
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for tick := time.Tick(200 * time.Millisecond); ; {
			select {
			case <-tick:
			case <-done:
				return
			}
			line := text()
			p.mu.Lock()
			// The cursor goes back to the start, so that a log line simply covers this one.
			fmt.Fprint(p.stderr, clearLine, line, "\r")
			p.showing = true
			p.mu.Unlock()
		}
	})
	return func() {
		close(done)
		drawing.Wait()
		p.mu.Lock()
		defer p.mu.Unlock()
		p.hideProgress()
	}
}

// progressText draws a bar, or just the count if total is not above 0.
func progressText(done, total int64) string {
	const width = 24
	if total <= 0 {
		return units.FormatSize(done)
	}
	done = min(done, total)
	full := int(width * done / total)
	return fmt.Sprintf("[%s%s] %s of %s", strings.Repeat("#", full), strings.Repeat("-", width-full), units.FormatSize(done), units.FormatSize(total))
}
