package diameter

import (
	"slices"
	"sync"
)

// maxRemembered answers are kept for requests that may come again.
const maxRemembered = 256

// duplicates gives a request that is sent again after a failover its first answer,
// in place of carrying it out twice (sections 3 and 5.5.4).
type duplicates struct {
	mu     sync.Mutex // held while a request is handled, as its copy may come on another connection
	recent []remembered
}

type remembered struct {
	origin, session string
	endToEnd        uint32
	avps            []AVP
}

func (d *duplicates) handle(h Handler, from *Conn, m *Message) ([]AVP, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	r := remembered{origin: m.Text(OriginHost), session: m.Text(SessionID), endToEnd: m.header.endToEnd}
	if m.header.flags&flagRetransmitted != 0 {
		for _, first := range slices.Backward(d.recent) {
			if first.endToEnd == r.endToEnd && first.origin == r.origin && first.session == r.session {
				return first.avps, nil
			}
		}
	}
	var err error
	if r.avps, err = h(from, m); err == nil {
		d.recent = append(d.recent[max(0, len(d.recent)+1-maxRemembered):], r)
	}
	return r.avps, err
}
