package database

// One row, the lease, says which server is active. Its holder raises a number in it, the
// beat, several times a second, and stops work by itself when no beat has been confirmed
// for a while. A standby takes the lease when it has seen no beat for longer than that.
// Each measures time on its own clock, so no two clocks need agree.

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// ErrStandby means that another server holds the lease, or did a moment ago.
var ErrStandby = errors.New("another server is active")

type timing struct {
	beat      time.Duration // between beats
	hold      time.Duration // that a confirmed beat is good for, from when it was sent
	takeAfter time.Duration // without a beat
}

// A standby must be ready within 5 s, and these leave it half of that to open the state.
var defaultTiming = timing{beat: 250 * time.Millisecond, hold: 2250 * time.Millisecond, takeAfter: 2500 * time.Millisecond}

const (
	// CampaignEvery is how often a standby should call Campaign.
	CampaignEvery = 100 * time.Millisecond
	verifyEvery   = 5 * time.Second
)

type lease struct {
	term, beat int64
	holder     string
}

// sighting is the lease as a standby last saw it, and since when it has been so.
type sighting struct {
	lease
	since time.Time
}

// Campaign makes this server the active one if no other is, and otherwise fails with
// [ErrStandby]. When it returns a term, nothing of an earlier one can still commit.
// Calls must not overlap, nor come while this server's own term is running.
func (c *Cluster) Campaign(ctx context.Context) (*Term, error) {
	ctx, cancel := context.WithTimeout(ctx, c.patience())
	defer cancel()
	term, err := c.claim(ctx)
	if errors.Is(err, ErrStandby) {
		return nil, err
	}
	c.seen = sighting{} // after an outage, the holder has as long to come back as it had before
	if err == nil {
		if err = c.expel(ctx, term); err != nil {
			term.Resign()
			term = nil
		}
	}
	return term, c.named(err)
}

func (c *Cluster) claim(ctx context.Context) (*Term, error) {
	var now lease
	err := c.pool.QueryRowContext(ctx, `SELECT term, beat, holder, offer = 'made' FROM lease`).Scan(&now.term, &now.beat, &now.holder, &c.offered)
	if err != nil {
		return nil, err
	}
	if now != c.seen.lease {
		c.seen = sighting{now, time.Now()}
	}
	vacant := now.holder == "" || now.holder == c.holder || time.Since(c.seen.since) >= c.timing.takeAfter
	if vacant || time.Since(c.verified) > verifyEvery { // an upgraded server may have been active meanwhile
		if err := c.verify(ctx); err != nil {
			return nil, err
		}
		c.verified = time.Now()
	}
	if !vacant {
		return nil, ErrStandby
	}
	sent := time.Now()
	var number int64
	err = c.pool.QueryRowContext(ctx, `UPDATE lease SET term = term + 1, beat = 0, holder = $4, offer = ''
		WHERE term = $1 AND beat = $2 AND holder = $3 RETURNING term`, now.term, now.beat, now.holder, c.holder).Scan(&number)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, ErrStandby
	} else if err != nil {
		return nil, err
	}
	return c.begin(number, sent), nil
}

// expel ends the transactions of earlier terms. Each holds the write lock, shared, from
// before it checks its term. So once this has held it alone, they have all ended, and
// any later one will see the new term.
func (c *Cluster) expel(ctx context.Context, t *Term) error {
	for {
		var alone bool
		if err := c.pool.QueryRowContext(ctx, `SELECT pg_try_advisory_xact_lock(`+writeLock+`)`).Scan(&alone); err != nil || alone {
			return err
		}
		_, err := c.pool.ExecContext(ctx, `SELECT pg_terminate_backend(pid) FROM pg_locks
			WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (`+writeLock+`, 2)
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
			AND (SELECT term FROM lease) = $1`, t.number)
		if err != nil && !hasState(err, "42501") { // those of another user end when they have been idle
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-t.Done():
			return t.Held()
		}
	}
}

// renew beats until the term ends.
func (t *Term) renew() {
	c := t.cluster
	// A lost beat costs no more than the term, so it need not wait for a busy disk. It does wait
	// for a synchronous replica: a primary that is cut off from that may have been replaced.
	const beat = `UPDATE lease SET beat = beat + 1 WHERE term = $1 AND holder = $2 AND beat >= $3 RETURNING beat,
		CASE WHEN current_setting('synchronous_standby_names') = '' THEN set_config('synchronous_commit', 'off', true) END`
	tick := time.NewTicker(c.timing.beat)
	defer tick.Stop()
	for confirmed := int64(0); ; {
		select {
		case <-tick.C:
		case <-t.Done():
			return
		}
		sent := time.Now()
		ctx, cancel := context.WithTimeout(t.life, c.timing.hold/2) // leaves time to try another connection
		err := c.pool.QueryRowContext(ctx, beat, t.number, c.holder, confirmed).Scan(&confirmed, new(sql.NullString))
		cancel()
		switch {
		case errors.Is(err, sql.ErrNoRows):
			t.end(errReplaced)
		case err == nil && t.Held() == nil:
			t.confirmed.Store(&sent)
		}
	}
}

// expire ends a term that has lapsed even if nobody asks.
func (t *Term) expire() {
	for t.Held() == nil {
		select {
		case <-time.After(t.left()):
		case <-t.Done():
		}
	}
}
