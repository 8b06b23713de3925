package folder

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"example.com/flutecast/internal/textenc"
)

const (
	format    = 1
	stateFile = Hidden + "/state.json"
)

type state struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
	Home   home   `json:"home,omitzero"`
	Paths  int    `json:"paths,omitempty"` // that the ledger had at least, which shows if it is cut
}

// home is where a folder was when it last had its ID. A copy has another, and must not share the ID.
type home struct {
	Machine string `json:"machine"`
	Mount   string `json:"mount,omitempty"` // the device, and the run of the system that has it
	// A move changes the first of these, a new mount may change the second, and a
	// new owner changes the third. A copy changes at least two.
	Path  string `json:"path"`
	Inode string `json:"inode"`
	Born  string `json:"born"`
}

func (h home) samePlace(other home) bool {
	changes := 0
	for _, changed := range []bool{h.Path != other.Path, h.Inode != other.Inode, h.Born != other.Born} {
		if changed {
			changes++
		}
	}
	return changes < 2
}

// loadState reports whether the folder had a state. machine is as in Config.
func (f *Folder) loadState(machine []string) (found bool, err error) {
	text, err := f.root.ReadFile(stateFile)
	if errors.Is(err, fs.ErrNotExist) {
		f.state = state{Format: format, ID: strings.ToLower(rand.Text()), Home: f.home(machine)}
		return false, f.saveState()
	}
	if err == nil {
		text, err = textenc.ToUTF8(text)
	}
	s := &f.state
	if err == nil {
		err = json.Unmarshal(text, s)
	}
	switch {
	case err != nil:
		return true, fmt.Errorf("%s: %w", stateFile, err)
	case s.Format > format:
		return true, fmt.Errorf("%s has format %d, from a newer Flutecast; this one reads format %d", stateFile, s.Format, format)
	case s.Format < 1 || s.ID == "":
		return true, fmt.Errorf("%s lacks its format or ID; remove it to start afresh", stateFile)
	}
	was, now := s.Home, f.home(machine)
	sameMachine := was.Machine == "" || len(machine) == 0 || slices.Contains(machine, was.Machine)
	if sameMachine && was.Machine != "" {
		now.Machine = was.Machine
	}
	// The very same folder under the same running system is no clone, as in a container that was made anew.
	readdressed := was
	readdressed.Machine = now.Machine
	sameMachine = sameMachine || now.Mount != "" && readdressed == now
	if was != (home{}) && (!sameMachine || !was.samePlace(now)) {
		// Derived, so that it is the same next time even if it cannot be saved now.
		sum := sha256.Sum256(fmt.Append(nil, s.ID, now))
		s.ID = strings.ToLower(base32.StdEncoding.EncodeToString(sum[:]))[:26]
		f.log.Info("the folder is a copy, or on another machine, and gets an ID of its own", "id", s.ID)
	}
	if s.Home = now; was != now {
		f.trySaveState()
	}
	return true, nil
}

func (f *Folder) home(machine []string) (h home) {
	if len(machine) > 0 {
		h.Machine = machine[0]
	}
	path, err := filepath.EvalSymlinks(f.abs)
	if err != nil {
		path = f.abs
	}
	h.Path = fmt.Sprintf("%.8x", sha256.Sum256([]byte(path)))
	var device string
	device, h.Inode, h.Born = marks(filepath.Join(f.abs, Hidden, "lock")) // a file that is never written or replaced
	if f.boot != "" {
		h.Mount = device + " " + f.boot
	}
	return h
}

func (f *Folder) saveState() error {
	text, err := json.Marshal(f.state)
	if err != nil {
		return err
	}
	return replaceFile(f.root, stateFile, append(text, '\n'))
}

// trySaveState is for changes that a full disk must not make fatal.
func (f *Folder) trySaveState() {
	if err := f.saveState(); err != nil {
		f.log.Warn("cannot update the folder's state", "error", err)
	}
}
