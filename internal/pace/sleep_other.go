//go:build !linux

package pace

import "time"

// sleepGrain is how late a brief sleep commonly ends.
const sleepGrain = 2 * time.Millisecond

func sleepBriefly(d time.Duration) { time.Sleep(d) }

// yield does nothing here, since only Linux reports a socket's overflow.
func yield() {}
