package mcdata

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// awaitServer registers for the first time. A group or alias that was named and
// that the user does not have is an error here, and not later.
func (l *listener) awaitServer(ctx context.Context) (err error) {
	var warning sync.Once
	_ = retry(ctx, 0, func() error { // err has the outcome
		if err = l.register(ctx, true); err == nil {
			l.profile, err = l.client.Profile(ctx)
		}
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, http.ErrSchemeMismatch) {
			return nil
		}
		if rest.Transient(err) && ctx.Err() == nil {
			warning.Do(func() { l.Logger.Warn("waiting for the MCData server", "error", err) })
		}
		return err
	})
	return err
}

// membership is an affiliation or an active alias.
type membership struct {
	id    string
	alias bool
}

// register takes up the groups and aliases that are new to this client. It leaves
// the others alone, since the user may have left one on purpose.
func (l *listener) register(ctx context.Context, first bool) error {
	p, err := l.client.Profile(ctx)
	if err != nil {
		return err
	}
	var wanted []membership
	for _, g := range p.Groups {
		if l.Groups == nil || !first && slices.Contains(l.Groups, g.ID) {
			wanted = append(wanted, membership{id: g.ID})
		}
	}
	for _, group := range l.Groups {
		if first {
			wanted = append(wanted, membership{id: group})
		}
	}
	for _, alias := range l.Aliases {
		if first || slices.ContainsFunc(p.Aliases, func(a wire.AliasState) bool { return a.ID == alias }) {
			wanted = append(wanted, membership{alias, true})
		}
	}
	for _, m := range wanted {
		if slices.Contains(l.joined, m) {
			continue
		}
		set, doing := l.client.SetAffiliation, "affiliating to"
		if m.alias {
			set, doing = l.client.SetAlias, "activating"
		}
		if err := set(ctx, m.id, true); err != nil {
			return fmt.Errorf("%s %s: %w", doing, m.id, err)
		}
		if !first {
			l.Logger.Info("the user has a new group or alias", "id", m.id)
		}
	}
	l.joined = wanted
	return nil
}

// refresher returns a function that has the client register again, without waiting for it.
func (l *listener) refresher(ctx context.Context) (refresh func()) {
	due := make(chan struct{}, 1)
	l.workers.Go(func() {
		for {
			select {
			case <-due:
			case <-ctx.Done():
				return
			}
			if err := retry(ctx, 0, func() error { return l.register(ctx, false) }); err != nil && ctx.Err() == nil {
				l.Logger.Warn("cannot take up the user's groups and aliases", "error", err)
			}
		}
	})
	return func() {
		select {
		case due <- struct{}{}:
		default:
		}
	}
}
