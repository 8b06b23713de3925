package mb2

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/store"
)

// maxNotices may wait for one peer. The oldest give way.
const maxNotices = 4096

// A change works on copies of the peers' records, so that it takes effect whole or not at all.
type change struct {
	*Server
	now    time.Time
	edited map[string]*store.Peer
	story  []string // logged once it has taken effect
}

// apply runs the timers and then work. It returns once the outcome is on disk.
func (s *Server) apply(work func(*change)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &change{Server: s, now: s.clock(), edited: map[string]*store.Peer{}}
	for host := range s.peers {
		c.runTimers(host)
	}
	work(c)
	maps.DeleteFunc(c.edited, func(host string, p *store.Peer) bool { return reflect.DeepEqual(p, s.records[host]) })
	var err error
	if len(c.edited) > 0 {
		err = s.Store.PutPeers(c.edited).Wait()
	}
	if err == nil {
		maps.Copy(s.records, c.edited)
		for _, line := range c.story {
			s.Logger.Info("MB2", "event", line)
		}
	}
	s.reconcile()
	return err
}

func (c *change) tell(format string, args ...any) {
	c.story = append(c.story, fmt.Sprintf(format, args...))
}

// read returns a peer's record as the change has it so far.
func (c *change) read(host string) *store.Peer { return cmp.Or(c.edited[host], c.records[host]) }

// edit is read, for writing.
func (c *change) edit(host string) *store.Peer {
	if c.edited[host] == nil {
		p := *c.records[host]
		p.TMGIs, p.Bearers, p.Notices = maps.Clone(p.TMGIs), slices.Clone(p.Bearers), slices.Clone(p.Notices)
		c.edited[host] = &p
	}
	return c.edited[host]
}

func (c *change) notify(host string, id store.BearerID, event uint32) {
	p := c.edit(host)
	p.Notices = append(p.Notices[max(0, len(p.Notices)+1-maxNotices):], store.Notice{BearerID: id, Event: event})
}

// runTimers expires TMGIs (5.2.3), gives up a lost peer (5.6.8) or port, and
// activates bearers whose time has come.
func (c *change) runTimers(host string) {
	p, lost := c.records[host], c.peers[host].silence(c.now) > pathFailure*c.Heartbeat
	for _, t := range slices.Sorted(maps.Keys(p.TMGIs)) {
		switch {
		case !c.now.Before(p.TMGIs[t]):
			c.withdraw(host, t, "it expired")
		case lost:
			c.withdraw(host, t, "the path to the peer has failed")
		}
	}
	for _, b := range p.Bearers {
		if since, ok := c.portless[b.BearerID]; ok && c.now.Sub(since) > pathFailure*c.Heartbeat && c.access(host, b.TMGI) == 0 {
			c.end(host, b.BearerID, "its port cannot be opened")
			c.notify(host, b.BearerID, eventTerminated)
		}
	}
	for i, b := range c.read(host).Bearers {
		if !b.Start.IsZero() && !c.now.Before(b.Start) {
			c.edit(host).Bearers[i].Start = time.Time{}
			c.notify(host, b.BearerID, eventActivated)
		}
	}
}

// noteRestarts frees all that a peer held before it restarted (5.6.6).
func (c *change) noteRestarts(host string, restarts *uint32) {
	if restarts == nil {
		return
	}
	p := c.edit(host)
	if p.Restarts != nil {
		if *restarts <= *p.Restarts { // a lower one is of a late message
			return
		}
		for t := range p.TMGIs {
			c.free(host, t, "the peer has restarted")
		}
		p.Notices = nil
	}
	p.Restarts = restarts
}
