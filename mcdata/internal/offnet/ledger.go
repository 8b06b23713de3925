package offnet

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/mcdata/wire"
)

const (
	// freshFor is how far a request's time may be from the listener's clock.
	freshFor      = 5 * time.Minute
	maxRemembered = 4096
	stateVersion  = 1
)

// ledger remembers, on disk, the requests that a listener has acted on. With
// the limit on a request's age it makes a recorded request useless, also after
// a restart and when the clock is set back.
type ledger struct {
	path string

	// writing guards the file and saved. Those that wait for it share the next write.
	writing sync.Mutex
	saved   int

	mu      sync.Mutex
	changes int
	state   struct {
		Version int `json:"version"`
		// Floor is the latest time of any request that has been forgotten.
		Floor   time.Time `json:"floor"`
		Entries []entry   `json:"entries"` // by Time
	}
}

type entry struct {
	Time   time.Time   `json:"time"`
	Report wire.Report `json:"report"` // the last one made

	text []byte // its JSON, kept because each change writes all entries
}

func openLedger(path string) (*ledger, error) {
	l := &ledger{path: path}
	err := load(path, &l.state)
	l.state.Version = stateVersion
	return l, err
}

// check returns the last report on a request that is known. One that is not
// may be acted on unless the error says otherwise.
func (l *ledger) check(r *wire.Request, now time.Time) (report wire.Report, known bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := l.find(r); i >= 0 {
		return l.state.Entries[i].Report, true, nil
	}
	if age := now.Sub(r.Time); age.Abs() > freshFor {
		err = fmt.Errorf("its time is %s from this clock, and %s is allowed: it is a replay, or a clock is wrong", age.Abs().Round(time.Second), freshFor)
	} else if !r.Time.After(l.state.Floor) {
		err = fmt.Errorf("it is older than what %s still lists: it is a replay, or a clock was set back", l.path)
	}
	return report, false, err
}

func (l *ledger) find(r *wire.Request) int {
	return slices.IndexFunc(l.state.Entries, func(e entry) bool { return e.Report.TransactionID == r.TransactionID })
}

// record returns once the report on r is on the disk.
func (l *ledger) record(r *wire.Request, report wire.Report, now time.Time) error {
	change := l.note(r, report, now)
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.saved >= change {
		return nil
	}
	l.mu.Lock()
	text, err := l.encode()
	change = l.changes
	l.mu.Unlock()
	if err != nil {
		return err
	}
	if err := store(l.path, text); err != nil {
		return err
	}
	l.saved = change
	return nil
}

// encode returns the state as JSON. It is called with mu held.
func (l *ledger) encode() (text []byte, err error) {
	s := &l.state
	head := fmt.Appendf(nil, `{"version":%d,"floor":%q,"entries":[`, s.Version, s.Floor.Format(time.RFC3339Nano))
	entries := make([][]byte, len(s.Entries))
	for i := range s.Entries {
		e := &s.Entries[i]
		if e.text == nil {
			if e.text, err = json.Marshal(e); err != nil {
				return nil, err
			}
		}
		entries[i] = e.text
	}
	return slices.Concat(head, bytes.Join(entries, []byte(",")), []byte("]}\n")), nil
}

// note changes the state in memory, and returns the change's number.
func (l *ledger) note(r *wire.Request, report wire.Report, now time.Time) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.state
	// Before the new entry goes in: the report on a long transfer is still asked for.
	for len(s.Entries) >= maxRemembered || len(s.Entries) > 0 && now.Sub(s.Entries[0].Time) > freshFor {
		if s.Entries[0].Time.After(s.Floor) {
			s.Floor = s.Entries[0].Time
		}
		s.Entries = s.Entries[1:]
	}
	if i := l.find(r); i >= 0 {
		s.Entries[i].Report, s.Entries[i].text = report, nil
	} else {
		i, _ = slices.BinarySearchFunc(s.Entries, r.Time, func(e entry, t time.Time) int { return e.Time.Compare(t) })
		s.Entries = slices.Insert(s.Entries, i, entry{Time: r.Time, Report: report})
	}
	l.changes++
	return l.changes
}

// load reads a state file into v, and leaves v alone if there is none.
func load(path string, v any) error {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var head struct{ Version int }
	if json.Unmarshal(text, &head) == nil && head.Version > stateVersion {
		return fmt.Errorf("%s has format %d, from a newer Flutecast; this one reads format %d", path, head.Version, stateVersion)
	}
	if err := json.Unmarshal(text, v); err != nil {
		return fmt.Errorf("%s is damaged (remove it to start afresh): %w", path, err)
	}
	return nil
}

// store replaces a state file in one step.
func store(path string, text []byte) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.Create(path + ".new")
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // Windows cannot
		return folder.Close()
	}
	return nil
}
