package session

import (
	"log/slog"
	"slices"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/hashindex"
)

// maxRecalled is how many archived files stay in the state machine after their
// repair, where each block remembers which repair symbols it has had.
const maxRecalled = 1024

// shelf moves sent files from the state machine to an archive, and back for multicast repair.
type shelf struct {
	archive
	unsent   map[string]record // by location
	recalled map[uint64]*recalled
	oldest   []*recalled
}

func newShelf(firstTOI uint64, log *slog.Logger) *shelf {
	return &shelf{
		archive: archive{log: log, firstTOI: firstTOI, byLocation: hashindex.Index{}},
		unsent:  map[string]record{}, recalled: map[uint64]*recalled{},
	}
}

type recalled struct {
	toi      uint64
	location string
	jobs     int // of multicast repair, that have not left yet
}

// note follows the events of a batch. The state machine has already forgotten these files.
func (s *shelf) note(events []Event) {
	for _, e := range events {
		switch e.Kind {
		case Sent:
			u := s.unsent[e.Location]
			delete(s.unsent, e.Location)
			s.add(&u, e.RepairSent)
		case Failed:
			s.drop(e.Location)
		}
	}
}

func (s *shelf) drop(location string) {
	delete(s.unsent, location)
	if _, r := s.find(location); r != nil {
		s.entry(r.file.TOI).length = 0
		delete(s.recalled, r.file.TOI)
	}
}

// recall puts the files that need repair back into the state machine, until release is called.
func (s *shelf) recall(machine *flute.Sender, needs map[uint64][]flute.Need) (release func()) {
	var held []*recalled
	for toi := range needs {
		if c := s.recalled[toi]; c != nil {
			held = append(held, c)
		} else if r := s.get(toi); r != nil {
			if _, err := machine.Add(r.source(int(s.entry(toi).repairSent))); err == nil {
				c = &recalled{toi: toi, location: r.file.Location}
				s.recalled[toi], s.oldest, held = c, append(s.oldest, c), append(held, c)
			}
		}
	}
	for _, c := range held {
		c.jobs++
	}
	return func() {
		for _, c := range held {
			c.jobs--
		}
		s.trim(machine)
	}
}

func (s *shelf) trim(machine *flute.Sender) {
	s.oldest = slices.DeleteFunc(s.oldest, func(c *recalled) bool {
		if s.recalled[c.toi] != c { // it was dropped
			return true
		}
		if len(s.recalled) <= maxRecalled || c.jobs > 0 {
			return false
		}
		delete(s.recalled, c.toi)
		if e := s.entry(c.toi); e != nil {
			src, _ := machine.Lookup(c.location)
			e.repairSent = int32(src.RepairSent)
		}
		machine.Forget(c.location)
		return true
	})
}
