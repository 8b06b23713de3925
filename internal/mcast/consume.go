package mcast

import (
	"context"
	"net"
)

const (
	// A roomy socket buffer outlasts a stalled consumer as long as the queue would.
	roomyBuffer = defaultQueueBytes
	// floodBytes in one batch make the consumer borrow its socket.
	floodBytes = 16 << 10
	// After so many naps in a row that brought nothing, the flood is over.
	quietNaps = 4
)

// A borrowed socket is read by the consumer itself.
type borrowed interface {
	// read does not wait. drained says that nothing more has come.
	read(s *socket, room []byte) (items []Datagrams, drained bool)
	nap()
	giveBack()
}

// Consume passes what arrives to f, in order, until ctx ends or the Listener is
// closed. It takes the place of Batches. f must not keep the datagrams.
//
// During a flood it reads a socket with a roomy buffer itself. A backlog then
// stays in that buffer, and is copied once, into the cache of the core that needs it.
func (l *Listener) Consume(ctx context.Context, f func([]Datagrams)) error {
	c := consumer{queue: l.queue, f: f}
	defer c.giveBack()
	for ctx.Err() == nil {
		var turn chan struct{}
		if c.loan != nil && len(c.batches) == 0 {
			turn = c.turn
		}
		select {
		case b, open := <-c.batches:
			if !open {
				return net.ErrClosed
			}
			c.take(b)
		case turn <- struct{}{}:
			c.read()
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

type consumer struct {
	*queue
	f func([]Datagrams)

	socket *socket // of the loan
	loan   borrowed
	slots  []byte
	quiet  int // naps since anything came
}

func (c *consumer) take(b *Batch) {
	defer b.Release()
	if b.socket != c.socket {
		c.giveBack() // or a second flood could keep the first unread
	}
	if c.loan == nil && b.bytes >= floodBytes {
		c.socket, c.loan, c.quiet = b.socket, b.socket.in.lend(), 0
	}
	c.f(b.Items)
}

// read is called with the queue's turn, so that no reader has earlier datagrams in hand.
func (c *consumer) read() {
	if len(c.batches) > 0 {
		<-c.turn
		return
	}
	if c.slots == nil {
		c.slots = make([]byte, chunkSize)
	}
	c.waiting.Add(1) // for Behind
	items, drained := c.loan.read(c.socket, c.slots)
	<-c.turn
	if len(items) > 0 {
		c.quiet = 0
		c.f(items)
	}
	c.waiting.Add(-1)
	switch {
	case !drained:
	case c.quiet == quietNaps:
		c.giveBack()
	default:
		c.quiet++
		c.loan.nap()
	}
}

func (c *consumer) giveBack() {
	if c.loan != nil {
		c.loan.giveBack()
	}
	c.socket, c.loan = nil, nil
}
