package folder

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"

	"example.com/flutecast/internal/textenc"
)

// The handovers are a log of lines: "+" with a Handover, before its file gets its name, and "-" with its ID.
const (
	handoversFile = Hidden + "/handovers"
	handoverLine  = "+ %d %q %q %x %d %q %d %d\n"
)

// Handover is a new file that the receiver's user has yet to process. It outlives a crash.
type Handover struct {
	ID             int64 // set by Publish, and then above 0
	Path, Location string
	Version        Version
	Size           int64
	Digest         string
	TSI, TOI       uint64
}

func (h *Handover) append(b []byte) []byte {
	return fmt.Appendf(b, handoverLine, h.ID, h.Path, h.Location, h.Version[:], h.Size, h.Digest, h.TSI, h.TOI)
}

type handovers struct {
	root *os.Root

	mu     sync.Mutex
	open   map[int64]*Handover
	lastID int64
	size   int64 // of the file's whole lines
	lines  int
	untidy bool // no line may follow what is in the file
}

// load returns the number of lines that it could not read.
func (j *handovers) load() (damaged int, err error) {
	j.open = map[int64]*Handover{}
	text, err := j.root.ReadFile(handoversFile)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	j.size = int64(len(text))
	j.untidy = len(text) > 0 && (text[0] != '+' || text[len(text)-1] != '\n')
	if plain, err := textenc.ToUTF8(text); err == nil { // someone may have taken a line out with an editor
		text = plain
	}
	for line := range bytes.Lines(text) {
		var h Handover
		var version []byte
		// A crash may cut the last line short, before its files have their names, or before a run is known to be done.
		cut := !bytes.HasSuffix(line, []byte("\n")) && (line[0] == '+' || line[0] == '-')
		if _, err := fmt.Sscanf(string(line), handoverLine, &h.ID, &h.Path, &h.Location, &version, &h.Size, &h.Digest, &h.TSI, &h.TOI); err == nil {
			copy(h.Version[:], version)
			j.open[h.ID], j.lastID = &h, max(j.lastID, h.ID)
		} else if cut || len(bytes.TrimSpace(line)) == 0 {
			continue
		} else if _, err := fmt.Sscanf(string(line), "- %d\n", &h.ID); err == nil {
			delete(j.open, h.ID)
		} else {
			damaged++
		}
		j.lines++
	}
	return damaged, err
}

func (j *handovers) sorted() []*Handover {
	return slices.SortedFunc(maps.Values(j.open), func(a, b *Handover) int { return cmp.Compare(a.ID, b.ID) })
}

// write puts lines after the last whole one.
func (j *handovers) write(lines []byte, durable bool) error {
	if j.untidy {
		return j.rewrite()
	}
	file, err := j.root.OpenFile(handoversFile, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	if err = file.Truncate(j.size); err == nil {
		_, err = file.WriteAt(lines, j.size)
	}
	if err == nil && durable {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		j.size, j.lines = j.size+int64(len(lines)), j.lines+bytes.Count(lines, []byte("\n"))
	}
	return err
}

// rewrite leaves only the open handovers in the file.
func (j *handovers) rewrite() error {
	var lines []byte
	for _, h := range j.sorted() {
		lines = h.append(lines)
	}
	err := replaceFile(j.root, handoversFile, lines)
	if err == nil {
		j.size, j.lines, j.untidy = int64(len(lines)), len(j.open), false
	}
	return err
}

func (j *handovers) add(list []*Handover) error {
	if len(list) == 0 {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	var lines []byte
	for _, h := range list {
		j.lastID++
		h.ID = j.lastID
		j.open[h.ID], lines = h, h.append(lines)
	}
	return j.write(lines, true)
}

// Handovers returns those that are not done, the oldest first.
func (f *Folder) Handovers() []*Handover {
	f.handovers.mu.Lock()
	defer f.handovers.mu.Unlock()
	return f.handovers.sorted()
}

// HandedOver notes that a handover is done. If that is lost, it is only made once more.
func (f *Folder) HandedOver(h *Handover) error {
	j := &f.handovers
	j.mu.Lock()
	defer j.mu.Unlock()
	switch delete(j.open, h.ID); {
	case len(j.open) == 0:
		j.size, j.lines, j.untidy = 0, 0, false
		return j.write(nil, false)
	case j.lines > 4*len(j.open)+1024 && j.rewrite() == nil:
		return nil
	}
	return j.write(fmt.Appendf(nil, "- %d\n", h.ID), false)
}
