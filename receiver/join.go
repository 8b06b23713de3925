package receiver

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
)

// Session selects FLUTE sessions.
type Session struct {
	Group  netip.AddrPort // or an address of this machine, for a unicast sender
	Source netip.Addr     // zero is any sender
	// TSI is the one transport session to take. 0 is a TSI like any other, and
	// the send command uses 1 unless it is told otherwise.
	TSI uint64
	// AnyTSI takes every transport session, as the recv command does.
	AnyTSI bool
}

func (s Session) matches(ch flute.Channel) bool {
	same := func(a, b netip.Addr) bool {
		return !a.IsValid() || a.IsUnspecified() || a.Unmap().WithZone("") == b.Unmap().WithZone("")
	}
	return (s.AnyTSI || s.TSI == ch.TSI) && same(s.Source, ch.Source.Addr()) &&
		(!s.Group.IsValid() || s.Group.Port() == ch.Dest.Port() && same(s.Group.Addr(), ch.Dest.Addr()))
}

// Join starts to listen before it returns, also ahead of Run. leave undoes it.
func (r *Receiver) Join(s Session) (leave func(), err error) {
	if s.TSI == 0 && !s.AnyTSI {
		r.log.Warn("joining TSI 0 alone, which a sender uses only if told to; Session.AnyTSI takes every TSI", "group", s.Group)
	}
	return r.join(s, announce.Session{})
}

// JoinAnnouncement joins the current and coming sessions of a service
// announcement bundle or a bare SDP, with the repair and report servers that it
// names. Those are also asked for the files of which multicast brings nothing.
func (r *Receiver) JoinAnnouncement(bundle []byte) (leave func(), err error) {
	services, err := announce.Parse(bundle)
	if err != nil {
		return nil, err
	}
	var leaves []func()
	leave = func() {
		for _, f := range leaves {
			f()
		}
	}
	for _, s := range current(services, time.Now()) {
		left, err := r.join(Session{Group: s.Group, Source: s.Source, TSI: s.TSI}, s)
		if err != nil {
			leave()
			return nil, err
		}
		leaves = append(leaves, left)
	}
	if len(leaves) == 0 {
		return nil, ErrNoSession
	}
	return leave, nil
}

// ErrNoSession means that an announcement was read, but offers nothing to join.
var ErrNoSession = errors.New("the announcement has no FLUTE session that is still to end")

func current(services []announce.Service, now time.Time) (sessions []announce.Session) {
	past := func(t time.Time) bool { return !t.IsZero() && t.Before(now) }
	for _, service := range services {
		for _, s := range service.Sessions {
			if !past(service.ValidUntil) && !past(s.Stop) {
				sessions = append(sessions, s)
			}
		}
	}
	return sessions
}

func (r *Receiver) join(s Session, announced announce.Session) (leave func(), err error) {
	procedures := announced.Procedures
	r.loop.Enter()
	defer r.loop.Leave()
	if r.loop.Stopped() || r.loop.Replaying() {
		return nil, errors.New("receiver: cannot join when stopped or replaying")
	}
	sub := r.sessions.find(s, procedures)
	if sub == nil {
		deaf := r.listener.Join(s.Group, s.Source)
		if deaf != nil && (procedures.Base == "" || r.cfg.NoRepair) {
			return nil, deaf
		}
		if deaf != nil {
			r.log.Warn("cannot hear multicast; the files will come by unicast", "error", deaf)
		}
		sub = r.sessions.subscribe(s, procedures)
		sub.deaf = deaf
	}
	if sub.joins++; sub.origin != nil {
		sub.origin.schedule.set(announced.FileEnds)
	}
	return sync.OnceFunc(func() { r.leave(sub) }), nil
}

// rejoin tries again the groups that could not be joined.
func (r *Receiver) rejoin() {
	for _, sub := range r.sessions.subscriptions {
		if sub.deaf != nil && r.listener.Join(sub.Group, sub.Source) == nil {
			sub.deaf = nil
			r.log.Info("hearing multicast again", "group", sub.Group)
		}
	}
}

func (r *Receiver) leave(sub *subscription) {
	r.loop.Enter()
	defer r.loop.Leave()
	if sub.joins--; sub.joins > 0 || r.loop.Stopped() {
		return
	}
	if sub.deaf == nil {
		if err := r.listener.Leave(sub.Group, sub.Source); err != nil {
			r.log.Warn("cannot leave the group", "error", err)
		}
	}
	r.sessions.unsubscribe(sub)
}
