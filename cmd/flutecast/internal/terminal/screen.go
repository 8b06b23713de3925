// Package terminal writes for a person: logs as sentences, and a live display that stays under them.
package terminal

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

const (
	sampleEvery  = 250 * time.Millisecond
	refreshEvery = 100 * time.Millisecond
	// readerTime is how long the program at the end of a pipe has to print what it was given.
	readerTime = 200 * time.Millisecond
)

// A Screen is a terminal. What is written to it appears above the live display, if there is one.
type Screen struct {
	Style
	file    *os.File
	moves   bool // it has cursor movement
	console *console

	mu   sync.RWMutex
	bars *mpb.Progress // while the display is live
}

// Open returns nil unless w is a terminal.
func Open(w io.Writer) *Screen {
	f, ok := w.(*os.File)
	if !ok || !term.IsTerminal(int(f.Fd())) {
		return nil
	}
	s := &Screen{file: f, moves: os.Getenv("TERM") != "dumb" && enableEscapes(f)}
	s.Style = Style{Colour: s.moves && os.Getenv("NO_COLOR") == "", Unicode: takesUnicode()}
	s.console = &console{out: f, size: s.Size, ours: func() bool { return inForeground(f) }}
	return s
}

// Size returns the columns and rows. A serial line does not know its own, and gets the usual.
func (s *Screen) Size() (width, height int) {
	width, height, err := term.GetSize(int(s.file.Fd()))
	if err != nil || width <= 0 || height <= 0 {
		return 80, 24
	}
	return width, height
}

// Fold breaks a printable line between its words, where the terminal would break it within one.
func (s *Screen) Fold(line string) string {
	width, _ := s.Size()
	if Width(line) < width {
		return line
	}
	return strings.Join(Wrap("", "  ", strings.Split(line, " "), width-1), "\n")
}

// Write prints whole lines.
func (s *Screen) Write(lines []byte) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.bars != nil {
		return s.bars.Write(lines)
	}
	return s.file.Write(lines)
}

// Beside returns a writer to use in place of w, so that what goes to w does not tear the display.
func (s *Screen) Beside(w io.Writer) io.Writer {
	f, ok := w.(*os.File)
	if s == nil || !ok {
		return w
	}
	theirs, err := f.Stat()
	ours, ourErr := s.file.Stat()
	switch {
	case err != nil || ourErr != nil:
	case os.SameFile(theirs, ours):
		return s
	case theirs.Mode()&os.ModeNamedPipe != 0: // tee or jq may print it here
		return yielding{w, s}
	}
	return w
}

type yielding struct {
	io.Writer
	screen *Screen
}

func (y yielding) Write(p []byte) (int, error) {
	y.screen.console.yield(time.Now().Add(readerTime))
	return y.Writer.Write(p)
}

// Pause takes the display away until resume is called, for another program to write.
func (s *Screen) Pause() (resume func()) {
	if s == nil {
		return func() {}
	}
	s.console.pause(1)
	return func() { s.console.pause(-1) }
}

// A View lays out one moment's figures, in at most so many columns and rows.
type View interface {
	Rows(style Style, width, height int) []string
}

// Show keeps a display up to date until ctx ends or stop is called, and then removes it.
// A nil Screen shows nothing, and never calls sample.
func (s *Screen) Show(ctx context.Context, sample func(now time.Time) View) (stop func()) {
	if s == nil || !s.moves {
		return func() {}
	}
	// Sampling is apart from drawing, since it takes locks under which others write logs.
	var latest atomic.Pointer[View]
	bars := mpb.New(mpb.WithConsoleWriter(s.console), mpb.WithRefreshRate(refreshEvery))
	_, _ = bars.Add(0, mpb.BarFillerFunc(func(w io.Writer, _ decor.Statistics) (err error) {
		if view := latest.Load(); view != nil {
			width, height := s.Size()
			// The last column and row stay free, since some terminals scroll when they are written.
			_, err = io.WriteString(w, strings.Join((*view).Rows(s.Style, width-1, height-1), "\n"))
		}
		return err
	}), mpb.BarFillerTrim()) // fails only after Shutdown
	s.mu.Lock()
	s.bars = bars
	s.mu.Unlock()

	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		defer s.remove()
		for wait := sampleEvery; ; {
			select {
			case <-time.After(wait):
			case <-ctx.Done():
				return
			}
			began := time.Now()
			view := sample(began)
			latest.Store(&view)
			wait = min(max(sampleEvery, 20*time.Since(began)), 2*time.Second) // the transfer comes first
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

func (s *Screen) remove() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bars.Shutdown()
	s.bars = nil
	s.Pause()()
}

// console is where mpb draws. Its own writer goes back up by the number of rows that it wrote, which
// is wrong once a resize has wrapped them. This one leaves the cursor at the top of the display instead.
type console struct {
	out  io.Writer
	size func() (width, height int)
	ours func() bool // false while the process is a background job

	mu          sync.Mutex
	lines       bytes.Buffer // to go above the display
	next        strings.Builder
	shown       string
	paused      int
	hiddenUntil time.Time
}

const (
	// erase starts in the second column, or else tmux would take it in the top row for a
	// clearing of the screen, and copy each frame to its history.
	erase = "\r \x1b[J\r"
	// Wrapping is off under the display, in case the terminal finds a character wider than we do.
	wrapOff, wrapOn = "\x1b[?7l", "\x1b[?7h"
)

func (c *console) IsTerminal() bool { return true }

func (c *console) GetTermSize() (width, height int, err error) {
	width, height = c.size()
	return width, height, nil
}

func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lines.Write(p)
}

func (c *console) ReadFrom(rows io.Reader) (int64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return io.Copy(&c.next, rows)
}

func (c *console) Flush(int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	rows := strings.TrimRight(c.next.String(), "\n")
	if c.next.Reset(); c.paused > 0 || time.Now().Before(c.hiddenUntil) {
		rows = ""
	}
	c.draw(rows)
	return nil
}

func (c *console) pause(by int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.paused += by
	c.draw("")
}

func (c *console) yield(until time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hiddenUntil = until
	c.draw("")
}

// draw replaces the display, in one write. A terminal that has gone is no reason to stop a transfer.
func (c *console) draw(rows string) {
	if (rows != "" || c.shown != "") && !c.ours() {
		rows, c.shown = "", ""
	}
	if rows == c.shown && c.lines.Len() == 0 {
		return
	}
	var frame bytes.Buffer
	if c.shown != "" {
		frame.WriteString(erase)
	}
	_, _ = c.lines.WriteTo(&frame)
	if c.shown = rows; rows != "" {
		frame.WriteString(wrapOff + rows + wrapOn + "\r")
		if up := strings.Count(rows, "\n"); up > 0 {
			fmt.Fprintf(&frame, "\x1b[%dA", up)
		}
	}
	_, _ = c.out.Write(frame.Bytes())
}
