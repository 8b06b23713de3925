// Package pool hands out multicast groups, TSIs and TMGIs, and keeps two sessions
// from being on one FLUTE channel at the same time.
package pool

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync"
)

// maxTSI keeps allocated TSIs within the 16 bits of the 3gpp profile.
const maxTSI = math.MaxUint16

// Channel names a FLUTE session of this sender.
type Channel struct {
	Group netip.AddrPort
	TSI   uint64
}

// Use is a session's hold on a channel, from Start to Stop in Unix seconds.
type Use struct {
	Channel
	Provider    string
	Start, Stop int64 // a Stop of 0 is never
}

func (u Use) overlaps(other Use) bool {
	return (other.Stop == 0 || u.Start < other.Stop) && (u.Stop == 0 || other.Start < u.Stop)
}

// Pool is safe for concurrent use.
type Pool struct {
	prefix netip.Prefix
	port   uint16

	mu        sync.Mutex
	allocated map[int]Channel // by owner; held even while the owner uses another
	uses      map[int]Use
	lent      map[int]bool // the service IDs of MB2 peers
}

// New returns a pool of the groups in prefix, all on one port.
func New(prefix netip.Prefix, port uint16) (*Pool, error) {
	prefix = prefix.Masked()
	if !prefix.IsValid() || prefix.Bits() < 8 || CheckGroup(prefix.Addr()) != nil {
		return nil, fmt.Errorf("the group pool %v is not a range of multicast addresses for data, such as 239.193.0.0/16", prefix)
	}
	return &Pool{prefix: prefix, port: port, allocated: map[int]Channel{}, uses: map[int]Use{}}, nil
}

// CheckGroup refuses an address that is not for multicast data.
func CheckGroup(addr netip.Addr) error {
	switch {
	case !addr.IsMulticast():
		return fmt.Errorf("%v is not a multicast address", addr)
	case addr.Is4() && addr.IsLinkLocalMulticast():
		return fmt.Errorf("%v is in 224.0.0.0/24, which is kept for network control", addr)
	}
	return nil
}

// Allocate gives owner a group and a TSI that no one else has. The search starts
// at the hint, so a rising hint leaves a freed channel alone for as long as it can.
func (p *Pool) Allocate(owner int, hint uint64) (Channel, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	groups, tsis := map[netip.Addr]bool{}, map[uint64]bool{}
	for _, c := range p.allocated {
		groups[c.Group.Addr()], tsis[c.TSI] = true, true
	}
	for _, u := range p.uses {
		groups[u.Group.Addr()], tsis[u.TSI] = true, true
	}
	size := uint64(1) << min(p.prefix.Addr().BitLen()-p.prefix.Bits(), 32)
	group, ok := firstFree(hint, size, func(i uint64) bool { return groups[p.group(i)] })
	if !ok {
		return Channel{}, fmt.Errorf("all %d groups of the pool %v are taken", size, p.prefix)
	}
	tsi, ok := firstFree(hint, maxTSI, func(i uint64) bool { return tsis[i+1] })
	if !ok {
		return Channel{}, errors.New("all TSIs are taken")
	}
	p.allocated[owner] = Channel{netip.AddrPortFrom(p.group(group), p.port), tsi + 1}
	return p.allocated[owner], nil
}

func firstFree(from, size uint64, taken func(uint64) bool) (uint64, bool) {
	for step := range size {
		if i := (from + step) % size; !taken(i) {
			return i, true
		}
	}
	return 0, false
}

func (p *Pool) group(i uint64) netip.Addr {
	b := p.prefix.Addr().AsSlice()
	tail := b[len(b)-4:]
	binary.BigEndian.PutUint32(tail, binary.BigEndian.Uint32(tail)|uint32(i))
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// Restore records what owner had before a restart.
func (p *Pool) Restore(owner int, allocated Channel, use Use) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.allocated[owner], p.uses[owner] = allocated, use
}

// Claim replaces owner's use, unless that would collide with another's. A channel
// allocated to one provider is closed to the others at all times, or they could
// keep its session from being moved.
func (p *Pool) Claim(owner int, use Use) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, other := range p.uses {
		if other.Provider != use.Provider && p.allocated[id] == use.Channel && p.uses[owner].Channel != use.Channel {
			return fmt.Errorf("another session has been given TSI %d on %v", use.TSI, use.Group)
		}
		if id != owner && other.Channel == use.Channel && other.overlaps(use) {
			return fmt.Errorf("another session has TSI %d on %v at that time", use.TSI, use.Group)
		}
	}
	p.uses[owner] = use
	return nil
}

// Release frees all that owner holds.
func (p *Pool) Release(owner int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.allocated, owner)
	delete(p.uses, owner)
}
