package mcast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"example.com/flutecast/internal/standin"
)

// lookEvery is how often sockets are compared with their interface. Asking works on
// every system, and unlike a notification it cannot be missed.
const lookEvery = 250 * time.Millisecond

// errCannotLook says nothing about an interface: the process may be short of descriptors.
var errCannotLook = errors.New("cannot list the interfaces")

// A link is an interface as it was a moment ago.
type link struct {
	*net.Interface
	addrs []netip.Addr
}

// sighting is what all sockets of the process share, so that a thousand cost no more than one.
var sighting struct {
	sync.Mutex
	at    time.Time
	cost  time.Duration
	all   []net.Interface
	addrs map[int][]netip.Addr // by index, of those that were asked for
}

// follow finds the interface that the user named, which was last known as was.
// One that was named by an address is still followed when it has lost that
// address. With an error, the link is still set unless the interface is gone.
func follow(named, was string) (link, error) {
	if host := standin.Find(named); host != nil {
		return simulatedLink(host).usable(was)
	}
	s := &sighting
	s.Lock()
	defer s.Unlock()
	// Where there are thousands of interfaces, looking takes at most a hundredth of the time.
	if start := time.Now(); start.Sub(s.at) >= min(max(lookEvery/2, 100*s.cost), 8*lookEvery) {
		all, err := net.Interfaces()
		if err != nil {
			return link{}, errCannotLook
		}
		s.at, s.cost, s.all, s.addrs = start, time.Since(start), all, map[int][]netip.Addr{}
	}
	var found link
	if i := slices.IndexFunc(s.all, func(ifi net.Interface) bool { return ifi.Name == was }); i >= 0 {
		found.Interface = &s.all[i]
		if found.addrs = s.addrs[found.Index]; found.addrs == nil {
			var err error
			if found.addrs, err = readAddresses(found.Interface); err != nil {
				return link{}, errCannotLook
			}
			s.addrs[found.Index] = found.addrs
		}
	}
	if addr, err := netip.ParseAddr(named); err == nil && !slices.Contains(found.addrs, addr.WithZone("")) {
		if ifi, err := findInterface(named); err == nil { // the address has moved
			found = link{ifi, addresses(ifi)}
		}
	}
	return found.usable(was)
}

func (l link) usable(was string) (link, error) {
	switch {
	case l.Interface == nil:
		return l, fmt.Errorf("interface %s is gone", was)
	case l.Flags&net.FlagUp == 0:
		return l, fmt.Errorf("interface %s is down", l.Name)
	case l.Flags&net.FlagRunning == 0 && !isLoopback(l.Interface):
		return l, fmt.Errorf("interface %s has no link", l.Name)
	}
	return l, nil
}

// forgetSighting keeps a socket that is opened now from being judged by an earlier look.
func forgetSighting() {
	sighting.Lock()
	defer sighting.Unlock()
	sighting.at = time.Time{}
}

// canBind reports an address that is not this machine's, or is still being checked for duplicates.
func canBind(addr netip.Addr, ifi *net.Interface) error {
	if simulated(ifi) {
		return nil
	}
	conn, err := net.ListenUDP(network(addr), net.UDPAddrFromAddrPort(withZone(netip.AddrPortFrom(addr, 0), ifi)))
	if err != nil {
		return err
	}
	return conn.Close()
}

// learnZones makes package net forget which index an interface's name had, which it
// would otherwise keep for a minute. It reads them anew when it meets a zone that is no name.
func learnZones(ifi *net.Interface) {
	_ = canBind(netip.IPv6Loopback().WithZone(strconv.Itoa(ifi.Index)), ifi)
}
