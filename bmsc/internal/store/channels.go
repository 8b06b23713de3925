package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"maps"
	"slices"
)

// ErrTaken refuses numbers to a session that is still sending after its successor has begun.
var ErrTaken = errors.New("another session has taken over the group and TSI")

// Numbering is where a FLUTE session goes on.
type Numbering struct {
	TOI      uint64
	Instance uint32
}

// Max returns numbers that are behind neither n nor other.
func (n Numbering) Max(other Numbering) Numbering {
	return Numbering{max(n.TOI, other.TOI), max(n.Instance, other.Instance)}
}

// channel outlasts its sessions, as what receivers remember of it does.
type channel struct {
	session int // the last to send on it
	next    Numbering
	used    int64 // orders channels for forgetting
}

func (s *Store) loadChannels(ctx context.Context) error {
	return each(ctx, s.db, stmt(`SELECT name, session, next_toi, next_instance, used FROM channels`), func(rows *sql.Rows) error {
		var name string
		var c channel
		err := rows.Scan(&name, &c.session, &c.next.TOI, &c.next.Instance, &c.used)
		s.channels[name] = c
		return err
	})
}

// KnowsChannels reports whether any channel's numbering has ever been stored.
func (s *Store) KnowsChannels() bool { return s.Counter("channel") != 0 }

// TakeChannel makes session the sender on a channel, which its next SetNumbering
// stores. If another may have sent there last, it returns where that one left off.
func (s *Store) TakeChannel(session int, name string) (next Numbering, inherited bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, known := s.channels[name]
	if !known {
		c.next = s.forgotten()
	}
	inherited = c.session != session && c.next != Numbering{}
	c.session, c.used = session, s.counters["channel"]
	s.channels[name] = c
	return c.next, inherited
}

// SetNumbering records numbers that a session is about to use, and returns once they
// are on disk. Those of a session that waits for its turn do not count for the channel.
func (s *Store) SetNumbering(session int, name string, next Numbering, sending bool) error {
	s.mu.Lock()
	c, known := s.channels[name]
	if sending && known && c.session != session {
		s.mu.Unlock()
		return ErrTaken
	}
	statements := []statement{stmt(`UPDATE sessions SET next_toi = $2, next_instance = $3 WHERE id = $1`, session, next.TOI, next.Instance)}
	if sending || c.session == session {
		used := s.counters["channel"] + 1
		s.channels[name] = channel{session, next, used}
		statements = append(statements, s.setCounter("channel", used), stmt(`INSERT INTO channels VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (name) DO UPDATE SET session = $2, next_toi = $3, next_instance = $4, used = $5`, name, session, next.TOI, next.Instance, used))
		statements = append(statements, s.forgetChannels()...)
	}
	commit := s.enqueue(&Commit{statements: statements})
	s.mu.Unlock()
	return commit.Wait()
}

// forgotten is past every channel that has been dropped, so an unknown one can start there.
func (s *Store) forgotten() Numbering {
	return Numbering{uint64(s.counters["forgotten_toi"]), uint32(s.counters["forgotten_instance"])}
}

// forgetChannels drops many at a time, so that sorting them is rare.
func (s *Store) forgetChannels() (statements []statement) {
	if len(s.channels) <= s.kept.channels {
		return nil
	}
	names := slices.SortedFunc(maps.Keys(s.channels), func(a, b string) int { return cmp.Compare(s.channels[a].used, s.channels[b].used) })
	past := s.forgotten()
	for _, name := range names[:len(names)-s.kept.channels*15/16] {
		past = past.Max(s.channels[name].next)
		delete(s.channels, name)
		statements = append(statements, stmt(`DELETE FROM channels WHERE name = $1`, name))
	}
	return append(statements, s.setCounter("forgotten_toi", int64(past.TOI)), s.setCounter("forgotten_instance", int64(past.Instance)))
}
