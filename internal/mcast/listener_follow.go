package mcast

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Err tells why the Listener is deaf to some or all of what it has joined, or is
// nil. The Listener heals by itself: it follows its interface when that goes
// down, is made anew or changes its address.
func (l *Listener) Err() error {
	if err := l.deaf.Load(); err != nil {
		return *err
	}
	return nil
}

func (l *Listener) watch() {
	ticker := time.NewTicker(2 * lookEvery)
	defer ticker.Stop()
	for {
		select {
		case <-l.closing:
			return
		case <-ticker.C:
			l.mu.Lock()
			if l.sockets != nil && !l.cfg.Pinned {
				l.look()
			}
			l.mu.Unlock()
		}
	}
}

// look brings the sockets into line with the interface, and logs each change of health.
func (l *Listener) look() {
	now, err := follow(l.cfg.Interface, l.ifi.Name)
	if errors.Is(err, errCannotLook) {
		return
	}
	if err == nil {
		if now.Index != l.ifi.Index {
			learnZones(now.Interface)
		}
		l.ifi = now.Interface
		err = l.heal(now.addrs)
	}
	switch was := l.Err(); {
	case err != nil:
		if l.deaf.Store(&err); was == nil {
			l.cfg.Logger.Warn("cannot receive; waiting for the network", "error", err)
		}
	case was != nil:
		l.deaf.Store(nil)
		l.cfg.Logger.Info("receiving again", "interface", l.ifi.Name)
	}
}

// heal opens anew the sockets that the system no longer delivers to. Only an address
// that is not among the interface's costs a trial, as a process may have hundreds of listeners.
func (l *Listener) heal(listed []netip.Addr) (err error) {
	groups := sync.OnceValue(func() []netip.Addr { return memberships(l.ifi) }) // costly, and unicast has no use for them
	for dest, s := range l.sockets {
		switch addr := dest.Addr(); {
		case s.ifi.Index != l.ifi.Index, addr.IsMulticast() && !s.unlisted && dropped(addr, groups()):
			l.cfg.Logger.Info("the interface has changed; joining again", "group", dest, "interface", l.ifi.Name)
			l.lost[dest] = s.joins
			_ = l.closeSocket(s) // it is of no more use either way
		case !addr.IsMulticast() && !slices.Contains(listed, addr) && addressGone(canBind(addr, l.ifi)):
			err = fmt.Errorf("%v is no longer an address of this machine", addr)
		}
	}
	for dest, joins := range l.lost {
		if failed := l.reopen(dest, joins); failed != nil {
			err = fmt.Errorf("listen to %v on %s: %w", dest, l.ifi.Name, failed)
		}
	}
	return err
}

func (l *Listener) reopen(dest netip.AddrPort, joins map[netip.Addr]int) error {
	s, err := l.open(dest)
	if err != nil {
		return err
	}
	s.joins = maps.Clone(joins)
	if err := s.count(anySource, 0); err != nil {
		return errors.Join(err, l.closeSocket(s))
	}
	s.unlisted = dropped(dest.Addr(), memberships(l.ifi))
	delete(l.lost, dest)
	return nil
}

// memberships lists the groups that the system has joined on an interface, if it tells.
func memberships(ifi *net.Interface) (groups []netip.Addr) {
	if simulated(ifi) {
		return nil
	}
	listed, _ := ifi.MulticastAddrs()
	for _, a := range listed {
		if group, err := netip.ParseAddr(a.String()); err == nil {
			groups = append(groups, group)
		}
	}
	return groups
}

// dropped finds the group that an interface lost although it kept its index, as when it
// was moved to another namespace and back. A list without the all-hosts group tells nothing.
func dropped(group netip.Addr, groups []netip.Addr) bool {
	allHosts := netip.IPv6LinkLocalAllNodes()
	if group.Is4() {
		allHosts = netip.AddrFrom4([4]byte{224, 0, 0, 1})
	}
	return slices.Contains(groups, allHosts) && !slices.Contains(groups, group)
}
