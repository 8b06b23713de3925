package mbms

import (
	"context"
	"sync"
	"time"
)

// roll is a set of users that one goroutine can wait on.
type roll struct {
	mu    sync.Mutex
	users map[string]bool
	left  chan struct{} // someone has
}

func newRoll(users []string) *roll {
	r := &roll{users: make(map[string]bool, len(users)), left: make(chan struct{}, 1)}
	for _, user := range users {
		r.users[user] = true
	}
	return r
}

func (r *roll) add(user string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.users[user] = true
}

func (r *roll) has(user string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.users[user]
}

func (r *roll) size() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.users)
}

// remove reports whether the user was on the roll.
func (r *roll) remove(user string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	was := r.users[user]
	if delete(r.users, user); was {
		select {
		case r.left <- struct{}{}:
		default:
		}
	}
	return was
}

// waitEmpty reports whether the roll became empty in time.
func (r *roll) waitEmpty(ctx context.Context, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for r.size() > 0 {
		select {
		case <-r.left:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// gather waits for the roll to empty, but for no more than grace after the latest to leave it.
func (r *roll) gather(ctx context.Context, limit, grace time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var late <-chan time.Time
	for r.size() > 0 {
		select {
		case <-r.left:
			late = time.After(grace)
		case <-late:
			return
		case <-ctx.Done():
			return
		}
	}
}
