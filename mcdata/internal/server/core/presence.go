package core

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/mcdata/wire"
)

// overdue is how long a user may leave an offer unanswered before nobody waits for it any more.
const overdue = time.Second

// stallAfter is how long a user that has accepted a file may fetch nothing.
const stallAfter = 3 * time.Second

// presence remembers who does not answer. An open stream proves little: its
// client may be hung or ignore offers, or its link may have died a moment ago.
type presence struct {
	mu     sync.Mutex
	owing  map[string]time.Time // since when a user has owed a response
	asked  map[string]question
	served map[string]time.Time // when a user last took bytes from the content server
}

// question is a Refresh that a user has yet to answer.
type question struct {
	at       time.Time
	answered chan struct{}
}

func (p *presence) expect(users []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, user := range users {
		if _, owes := p.owing[user]; !owes {
			p.owing[user] = time.Now()
		}
	}
}

func (p *presence) settle(user string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.owing, user)
}

// WorthWaitingFor returns the connected users that owe no overdue response or,
// if there are none, all that are connected.
func (s *Service) WorthWaitingFor(users []string) []string {
	connected := slices.DeleteFunc(slices.Clone(users), func(user string) bool { return !s.Connected(user) })
	s.presence.mu.Lock()
	defer s.presence.mu.Unlock()
	prompt := slices.DeleteFunc(slices.Clone(connected), func(user string) bool {
		since, owes := s.presence.owing[user]
		return owes && time.Since(since) > overdue
	})
	if len(prompt) == 0 {
		return connected
	}
	return prompt
}

// Serving returns file as a reader that notes the progress of the user's download.
func (s *Service) Serving(user string, file io.Reader) io.Reader {
	return servedReader{file, &s.presence, user}
}

type servedReader struct {
	io.Reader
	presence *presence
	user     string
}

func (r servedReader) Read(p []byte) (int, error) {
	r.presence.mu.Lock()
	r.presence.served[r.user] = time.Now()
	r.presence.mu.Unlock()
	return r.Reader.Read(p)
}

// stalled reports whether an accepted file is going nowhere: the client is hung, or the one
// that accepted has gone while another stays connected. Any download of the user's
// counts as progress, since this file may be waiting for its turn.
func (s *Service) stalled(r wire.Report) bool {
	if r.Status != wire.Accepted || !r.Connected || time.Since(r.Time) < stallAfter || s.carrier(r.TransactionID) != nil {
		return false
	}
	s.presence.mu.Lock()
	defer s.presence.mu.Unlock()
	return time.Since(s.presence.served[r.User]) >= stallAfter
}

// Heard notes a call from one of the user's clients.
func (s *Service) Heard(user string) {
	p := &s.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	if q, open := p.asked[user]; open {
		close(q.answered)
		delete(p.asked, user)
	}
}

// firstInReach asks the users for a sign of life, and returns the first in the
// list that gives one in time, or "". One that still owes the last sign gets no more time.
func (s *Service) firstInReach(ctx context.Context, users []string, patience time.Duration) string {
	p, questions := &s.presence, make([]question, len(users))
	p.mu.Lock()
	for i, user := range users {
		if _, open := p.asked[user]; !open {
			p.asked[user] = question{time.Now(), make(chan struct{})}
		}
		questions[i] = p.asked[user]
	}
	p.mu.Unlock()
	s.Notify(users, wire.Event{Refresh: true})
	for i, q := range questions {
		select {
		case <-q.answered:
		case <-time.After(time.Until(q.at.Add(patience))):
		case <-ctx.Done():
		}
		select {
		case <-q.answered:
			return users[i]
		default:
		}
	}
	return ""
}

// Grace is how long work of a given rank waits for a member once others have answered.
func Grace(u wire.Urgency) time.Duration {
	if u > wire.Normal {
		return 100 * time.Millisecond
	}
	return time.Second
}
