package bmsc

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"example.com/flutecast/internal/status"
)

// roster is a session's tallies by receiver. It has those that have reported a file which the session holds.
type roster struct {
	members map[uint64]*member // by a hash of the receiver's ID
	failing int
	sealed  int // members that it had when the session closed
}

func (r *roster) size() int { return len(r.members) + r.sealed }

type member struct {
	key uint64
	status.Tally
	failed map[*file]struct{}
}

func (m *member) bytes() int { return memberBytes + len(m.ID) + len(m.Name) }

// note follows a change in f's receptions, and returns by how many bytes that made r grow.
func (r *roster) note(f *file, news reception, clientID string, wasConfirmed bool) (grown int) {
	m := r.members[news.id]
	if m != nil {
		grown = -m.bytes()
	} else {
		if m = (&member{key: news.id}); r.members == nil {
			r.members = map[uint64]*member{}
		}
		r.members[news.id] = m
	}
	m.ID, m.Name, m.Time = clientID, news.Name, news.Time
	if wasConfirmed {
		m.Confirmed--
	}
	if _, confirmed := f.receptions.confirmed[news.id]; confirmed {
		m.Confirmed++
	}
	_, failed := f.receptions.failed[news.id]
	return grown + m.bytes() - r.settle(m, f, failed)
}

// forget takes a file out, and returns how many bytes that freed.
func (r *roster) forget(f *file) (freed int) {
	for id := range f.receptions.confirmed {
		m := r.members[id]
		m.Confirmed--
		freed += r.settle(m, f, false)
	}
	for id := range f.receptions.failed {
		freed += r.settle(r.members[id], f, false)
	}
	return freed
}

// settle sets whether m has failed at f, and lets go of a member that has no file left.
func (r *roster) settle(m *member, f *file, failed bool) (freed int) {
	r.failing -= min(m.Failed, 1)
	if delete(m.failed, f); failed {
		if m.failed == nil {
			m.failed = map[*file]struct{}{}
		}
		m.failed[f] = struct{}{}
	}
	m.Failed = len(m.failed)
	r.failing += min(m.Failed, 1)
	if m.Confirmed+m.Failed > 0 {
		return 0
	}
	delete(r.members, m.key)
	return m.bytes()
}

func (r *roster) page(wanted status.Page) ([]status.Tally, status.Paging) {
	matches := finder(wanted.Find)
	found := slices.DeleteFunc(slices.Collect(maps.Values(r.members)), func(m *member) bool { return !matches(m.Name) && !matches(m.ID) })
	slices.SortFunc(found, func(a, b *member) int {
		if order := cmp.Compare(min(b.Failed, 1), min(a.Failed, 1)); order != 0 {
			return order
		}
		if order := strings.Compare(a.Name, b.Name); order != 0 {
			return order
		}
		return cmp.Compare(a.key, b.key)
	})
	found, paging := pageOf(found, wanted.From)
	tallies := make([]status.Tally, len(found))
	for i, m := range found {
		tallies[i] = m.Tally
		tallies[i].Failures = m.newestFailures()
	}
	return tallies, paging
}

func (m *member) newestFailures() []status.Failure {
	var newest []*file
	for f := range m.failed {
		at, _ := slices.BinarySearchFunc(newest, f, func(a, b *file) int { return cmp.Compare(b.order, a.order) })
		newest = slices.Insert(newest, at, f)[:min(len(newest)+1, status.MaxFailures)]
	}
	failures := make([]status.Failure, len(newest))
	for i, f := range newest {
		failures[i] = status.Failure{Location: f.Location, Reason: f.receptions.failed[m.key]}
	}
	return failures
}
