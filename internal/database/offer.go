package database

// A server can go on beating although it cannot do its job, as when its disk has failed. It then
// offers its place, and gives it up only when a standby has accepted: half a service is better than none.

import "context"

// Offer makes or withdraws the offer, and reports whether a standby has accepted it.
func (t *Term) Offer(ctx context.Context, made bool) (accepted bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, t.cluster.patience())
	defer cancel()
	err = t.cluster.pool.QueryRowContext(ctx, `UPDATE lease SET offer = CASE WHEN NOT $3 THEN '' WHEN offer = '' THEN 'made' ELSE offer END
		WHERE term = $1 AND holder = $2 RETURNING offer = 'accepted'`, t.number, t.cluster.holder, made).Scan(&accepted)
	return accepted, err
}

// Offered reports whether the last Campaign found the active server offering its place.
func (c *Cluster) Offered() bool { return c.offered }

// Accept tells the active server that this one can take over.
func (c *Cluster) Accept(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.patience())
	defer cancel()
	_, err := c.pool.ExecContext(ctx, `UPDATE lease SET offer = 'accepted' WHERE offer = 'made'`)
	return c.named(err)
}
