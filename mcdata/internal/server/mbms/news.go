package mbms

import (
	"context"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/xmb"
)

const (
	// newsWait is how long the BM-SC may hold a poll. One that ignores the wish gets ten times that.
	newsWait = time.Second
	// newsInterval spaces the polls of a BM-SC that answers at once with nothing.
	newsInterval = 50 * time.Millisecond
)

// news passes the BM-SC's notifications (TS 29.116 5.2.4) to the broadcasts that they are about.
type news struct {
	mu      sync.Mutex
	readers map[*object]chan xmb.MessageName
	wake    chan struct{}
}

// subscribe must come before the object's ingest.
func (n *news) subscribe(o *object) (_ <-chan xmb.MessageName, done func()) {
	messages := make(chan xmb.MessageName, 8)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.readers == nil {
		n.readers = map[*object]chan xmb.MessageName{}
	}
	n.readers[o] = messages
	select {
	case n.wake <- struct{}{}:
	default:
	}
	return messages, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.readers, o)
	}
}

// pass reports whether any broadcast is still reading. The standard leaves open
// which of a file's URLs a message gives, but each has the object's name in it.
func (n *news) pass(list []xmb.Notification) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	for o, messages := range n.readers {
		for _, m := range list {
			if strings.Contains(m.Information["file-url"], o.name) {
				select {
				case messages <- m.Name:
				default: // only repeats can fill it
				}
			}
		}
	}
	return len(n.readers) > 0
}

// followNews polls while a broadcast is under way.
func (b *Broadcaster) followNews(ctx context.Context) {
	var cursor string
	for {
		select {
		case <-b.news.wake:
		case <-ctx.Done():
			return
		}
		for wanted := true; wanted && ctx.Err() == nil; {
			call, cancel := context.WithTimeout(ctx, 10*newsWait)
			list, next, err := b.BMSC.Notifications(call, cursor, newsWait)
			cancel()
			if cursor = next; err != nil {
				cursor = "" // the BM-SC may come back with other numbers
			}
			if wanted = b.news.pass(list); len(list) == 0 {
				sleep(ctx, newsInterval)
			}
		}
	}
}
