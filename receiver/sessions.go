package receiver

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
)

const (
	maxOrigins = 1024
	originIdle = time.Hour
)

// sessions knows what was joined and who is heard, and sorts packets by that.
type sessions struct {
	in            *intake
	ending        *ending // nil without Config.Once
	machine       *flute.Receiver
	subscriptions []*subscription
	heard         map[flute.Channel]*origin // those that no announcement names
}

type subscription struct {
	Session
	procedures repair.Procedures
	origin     *origin // if there are procedures, which work even where nothing is heard
	deaf       error   // why the group could not be joined
	joins      int
}

func newSessions(in *intake, e *ending) *sessions {
	t := &sessions{in: in, ending: e, heard: map[flute.Channel]*origin{}}
	t.machine = flute.NewReceiver(flute.ReceiverConfig{
		Accept: t.subscribed,
		Open:   func(s *flute.Session, f flute.File) flute.Object { return t.originOf(s).described(s, &f) },
	})
	in.machine = t.machine
	return t
}

func (t *sessions) push(source, dest netip.AddrPort, datagram []byte, now time.Time) {
	if s := t.machine.Push(source, dest, datagram, now); s != nil && s.Packets == 1 {
		t.ending.hear(s)
		if g := t.known(s.Channel); g != nil {
			g.link.Began(s)
		}
	}
}

func (t *sessions) subscribed(ch flute.Channel) bool {
	return slices.ContainsFunc(t.subscriptions, func(s *subscription) bool { return s.matches(ch) })
}

// find returns the subscription that has these values, or nil.
func (t *sessions) find(s Session, procedures repair.Procedures) *subscription {
	for _, sub := range t.subscriptions {
		if sub.Session == s && reflect.DeepEqual(sub.procedures, procedures) {
			return sub
		}
	}
	return nil
}

func (t *sessions) subscribe(s Session, procedures repair.Procedures) *subscription {
	sub := &subscription{Session: s, procedures: procedures}
	if !procedures.IsZero() {
		sub.origin = newOrigin(t.in, procedures, s.Source, s.TSI)
		t.ending.watch(sub.origin)
	}
	t.subscriptions = append(t.subscriptions, sub)
	return sub
}

func (t *sessions) unsubscribe(sub *subscription) {
	t.subscriptions = slices.DeleteFunc(t.subscriptions, func(s *subscription) bool { return s == sub })
	t.machine.Drop(func(ch flute.Channel) bool { return !t.subscribed(ch) || sub.origin != nil && sub.matches(ch) })
	for ch, g := range t.heard {
		if !t.subscribed(ch) {
			delete(t.heard, ch)
			g.close()
		}
	}
	if sub.origin != nil {
		sub.origin.close()
	}
}

func (t *sessions) known(ch flute.Channel) *origin {
	for _, sub := range slices.Backward(t.subscriptions) {
		if sub.origin != nil && sub.matches(ch) {
			return sub.origin
		}
	}
	return t.heard[ch]
}

// originOf returns the origin of a session that has described a file.
func (t *sessions) originOf(s *flute.Session) *origin {
	g := t.known(s.Channel)
	if g == nil {
		if len(t.heard) >= maxOrigins {
			t.drop(t.longestSilent())
		}
		g = newOrigin(t.in, repair.Procedures{}, s.Source.Addr(), s.TSI)
		t.heard[s.Channel] = g
		t.ending.watch(g)
	}
	return g
}

func (t *sessions) longestSilent() (oldest flute.Channel) {
	var at time.Time
	for ch, g := range t.heard {
		if at.IsZero() || g.link.LastHeard().Before(at) {
			oldest, at = ch, g.link.LastHeard()
		}
	}
	return oldest
}

func (t *sessions) drop(ch flute.Channel) {
	g := t.heard[ch]
	delete(t.heard, ch)
	t.machine.Drop(func(other flute.Channel) bool { return other == ch })
	g.close()
}

func (t *sessions) origins(yield func(*origin) bool) {
	for _, g := range t.heard {
		if !yield(g) {
			return
		}
	}
	for _, sub := range t.subscriptions {
		if sub.origin != nil && !yield(sub.origin) {
			return
		}
	}
}

func (t *sessions) tick(now time.Time) {
	for g := range t.origins {
		g.tick()
	}
	for ch, g := range t.heard {
		if len(g.objects) == 0 && !g.link.Owes() && now.Sub(g.link.LastHeard()) > originIdle {
			t.drop(ch)
		}
	}
}

func (t *sessions) nearlyDone() bool {
	for g := range t.origins {
		if g.link.NearlyDone() {
			return true
		}
	}
	return false
}

// orphans returns the objects that lack a description, where no catalog has named whatever was sent.
func (t *sessions) orphans() []flute.Orphan {
	return slices.DeleteFunc(t.machine.Orphans(), func(o flute.Orphan) bool {
		g := t.known(o.Channel)
		return g != nil && g.link.Cataloged()
	})
}
