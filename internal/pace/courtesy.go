package pace

import "time"

const (
	// A program that keeps the processor for longer than a socket's reader would is
	// given way to only so often that it costs a sixth of the time.
	longTurn     = time.Millisecond
	longTurnRest = 6
)

// A Courtesy lets other threads have the processor between two bursts. A sender that
// is behind its schedule never sleeps, and a receiver on the same machine whose
// reader waits behind it loses all that its socket buffer cannot hold.
// It is not safe for concurrent use.
type Courtesy struct{ next time.Time }

// GiveWay returns at once if nothing else wants this processor.
func (c *Courtesy) GiveWay() { c.giveWay(time.Now, yield) }

func (c *Courtesy) giveWay(now func() time.Time, yield func()) {
	start := now()
	if start.Before(c.next) {
		return
	}
	yield()
	if took := now().Sub(start); took > longTurn {
		c.next = start.Add(longTurnRest * took)
	}
}
