package mbms

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	mathrand "math/rand/v2"
	"time"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

const (
	// How long a finding holds, unless the client connects anew.
	heardFor = 5 * time.Minute
	deafFor  = 30 * time.Second

	// probeWait bounds each half of a probe: joining, and hearing.
	probeWait = time.Second
	// maxProbed members are asked at once; a sample is enough to find a few that hear.
	maxProbed = 64
)

// evidence is whether a client's packets really arrive. Joining a multicast
// group succeeds on any network, and so proves nothing.
type evidence struct {
	stream *core.Stream
	heard  bool
	until  time.Time
}

// probe is a random object sent over the session. Only a client in coverage
// can say what it holds.
type probe struct {
	secret  []byte
	joining *roll
	unheard *roll
	heard   chan struct{}
}

func (b *Broadcaster) listener(user string) *core.Stream {
	if st := b.core.Listener(user); st != nil && st.Multicast() {
		return st
	}
	return nil
}

func (b *Broadcaster) note(user string, heard bool) {
	e := evidence{stream: b.listener(user), heard: heard, until: time.Now().Add(deafFor)}
	if heard {
		e.until = time.Now().Add(heardFor)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.evidence[user] = e
}

// survey counts the users known to hear multicast, and lists those that might.
func (b *Broadcaster) survey(users []string) (heard int, unknown []string) {
	for _, user := range users {
		b.mu.Lock()
		e := b.evidence[user]
		b.mu.Unlock()
		switch st := b.listener(user); {
		case st == nil:
		case e.stream != st || time.Now().After(e.until):
			unknown = append(unknown, user)
		case e.heard:
			heard++
		}
	}
	return heard, unknown
}

// probe returns how many of the users heard it, as soon as that is enough.
func (b *Broadcaster) probe(ctx context.Context, br *bearer, users []string, enough int) (heard int) {
	mathrand.Shuffle(len(users), func(i, j int) { users[i], users[j] = users[j], users[i] })
	users = users[:min(len(users), max(maxProbed, 4*enough))]
	p := &probe{secret: []byte(rand.Text()), joining: newRoll(users), unheard: newRoll(users), heard: make(chan struct{}, len(users))}
	o := newObject()
	o.data, o.size, o.expires = bytes.NewReader(p.secret), int64(len(p.secret)), time.Now().Add(ingestStall)
	b.mu.Lock()
	b.probes[o.uri()] = p
	b.mu.Unlock()

	b.core.Notify(users, wire.Event{Probe: o.describe(br)})
	p.joining.gather(ctx, probeWait, probeWait/2)
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	err := b.ingest(ctx, br, o)
	for err == nil && heard < enough && ctx.Err() == nil {
		select {
		case <-p.heard:
			heard++
		case <-ctx.Done():
		}
	}
	b.core.Go(func(ctx context.Context) {
		if err == nil && heard >= enough {
			p.unheard.waitEmpty(ctx, probeWait)
		}
		for _, user := range users {
			if err == nil && p.unheard.remove(user) {
				b.note(user, false)
			}
		}
		b.mu.Lock()
		delete(b.probes, o.uri())
		b.mu.Unlock()
		b.withdraw(ctx, br, o)
	})
	return heard
}

// Coverage takes a client's answer to a probe.
func (b *Broadcaster) Coverage(user string, c protocol.Coverage) error {
	b.mu.Lock()
	p := b.probes[c.ContentURI]
	b.mu.Unlock()
	if p == nil || !p.unheard.has(user) {
		return ErrNoProbe
	}
	if c.Heard != nil && subtle.ConstantTimeCompare(c.Heard, p.secret) != 1 {
		return wire.Errorf(wire.Invalid, "heard", "is not what was sent")
	}
	p.joining.remove(user)
	if c.Heard != nil && p.unheard.remove(user) {
		b.note(user, true)
		p.heard <- struct{}{}
	}
	return nil
}

// ErrNoProbe refuses an answer that nobody waits for.
var ErrNoProbe = wire.Errorf(wire.NotFound, "content-uri", "names no probe that waits for the user")
