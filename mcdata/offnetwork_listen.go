package mcdata

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/offnet"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/receiver"
)

// Listen receives files and short data, and reports on them, until ctx ends,
// which is not an error. Nil Groups means every group. What config says of
// interfaces, MBMS, aliases, sessions and group states does not apply.
func (o *OffNetwork) Listen(ctx context.Context, config ListenConfig) error {
	link, err := o.link()
	if err != nil {
		return err
	}
	link.Drop = config.Drop
	config.Interface, config.Logger = o.Interface, cmp.Or(config.Logger, o.Logger)
	l := newListener(nil, config)
	unlock, err := l.openInbox()
	if err != nil {
		return err
	}
	defer unlock()
	var reporters sync.Map // by transaction
	l.direct = func(r wire.Report) {
		report, _ := reporters.Load(r.TransactionID)
		report.(func(wire.Report))(r)
	}
	return offnet.Listen(ctx, link, offnet.Listener{
		Dir: filepath.Join(l.Dir, ".flutecast"), Groups: l.Groups,
		Ready: func() {
			if l.OnReady != nil {
				l.OnReady(wire.Profile{ID: o.User, MaxPayloadSize: offnet.MaxPayload})
			}
		},
		Handle: func(onAir context.Context, r *wire.Request, enclosure []byte, report func(wire.Report)) {
			reporters.Store(r.TransactionID, report)
			defer reporters.Delete(r.TransactionID)
			r.To, r.Members, r.Accepted = o.User, nil, false
			switch reason := o.barred(r); {
			case reason != "":
				l.Logger.Info("request refused", "from", r.From, "transaction", r.TransactionID, "reason", reason)
				report(wire.Report{Status: wire.Rejected, Reason: reason})
			case r.Kind.IsFile() && enclosure != nil:
				l.receiveFile(ctx, newTransfer(*r), func(_ context.Context, t *transfer) (err error) {
					t.Via = wire.ViaMedia
					t.Path, err = l.inbox.Save(*r.Content, bytes.NewReader(enclosure))
					return err
				})
			case r.Kind.IsFile():
				l.receiveFile(ctx, newTransfer(*r), func(_ context.Context, t *transfer) error { return l.fetchDirect(onAir, link, t) })
			default:
				l.deliver(ctx, *r, wire.ViaSignalling)()
			}
		},
	})
}

// barred returns why the client's policy keeps a request from its user, or "".
func (o *OffNetwork) barred(r *wire.Request) string {
	if len(o.Senders) > 0 && !slices.Contains(o.Senders, r.From) {
		return "reception control: the recipient takes nothing from this user"
	}
	return directory.Barred(&directory.User{Deny: o.Deny, MaxReceiveSize: o.MaxReceiveSize}, r)
}

// fetchDirect gets a file from the FLUTE session of another client.
func (l *listener) fetchDirect(ctx context.Context, link offnet.Config, t *transfer) error {
	r := &t.Request
	if err := link.CheckOffer(r.SDP); err != nil {
		return err
	}
	release, err := l.awaitTurn(ctx, r, r.Content.Size, func() {
		// Without an answer the sender would take this client for out of range.
		l.report(wire.Report{TransactionID: r.TransactionID, Status: wire.Accepted, Reason: "waiting for other files to arrive"})
	})
	if err != nil {
		return context.Cause(ctx)
	}
	defer release()
	rx, err := l.tune(ctx, &wire.MBMS{ContentURI: r.Content.URL, Announcement: []byte(r.SDP)}, receiver.Config{
		Key: link.Key.Secret(), NoRepair: true,
		MaxFileSize: r.Content.Size + r.Content.Size>>10 + 4096, // encryption adds less than this
	})
	if err != nil {
		return err
	}
	t.tidy = rx.discard
	t.accept()
	var result receiver.Result
	select {
	case result = <-rx.results:
	case <-ctx.Done():
	}
	if !result.Status.Delivered() {
		return cmp.Or(context.Cause(ctx), result.Err, fmt.Errorf("the file is %s", result.Status))
	}
	t.Via, t.ReceivedSymbols, t.RecoveredSymbols = wire.ViaMedia, result.ReceivedSymbols, result.RecoveredSymbols
	file, err := os.Open(result.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	t.Path, err = l.inbox.Save(*r.Content, file)
	return err
}
