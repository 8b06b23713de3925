package mcdata

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

var errNoOffer = errors.New("the media plane was released")

// awaitsUpload reports whether r is for a broadcast of a file that the server
// does not have yet. It comes again when the server does.
func awaitsUpload(r *wire.Request) bool {
	return r.Kind == wire.FDMedia && r.Via == wire.ViaMBMS && r.Content != nil && r.Content.URL == ""
}

// answerOffer accepts the request with an SDP answer, and connects.
func (l *listener) answerOffer(ctx context.Context, t *transfer, config msrp.Config) (*msrp.Session, error) {
	if t.Request.SDP == "" {
		return nil, errNoOffer
	}
	offer, err := msrp.ParseSDP(t.Request.SDP)
	if err != nil {
		return nil, err
	}
	answer := offer.Answer(l.client.mediaURI(), msrp.Active)
	answer.AcceptTypes, answer.MaxSize = config.AcceptTypes, config.MaxSize
	t.answer, t.Request.SDP = answer.String(), ""
	t.accept()
	return l.client.dialMedia(ctx, answer.Path, offer.Path, config)
}

// pull passes the one message of a transfer to take.
func (l *listener) pull(ctx context.Context, t *transfer, maxSize int64, take func(io.Reader) error) error {
	taken := make(chan error, 1)
	once := make(chan struct{}, 1)
	session, err := l.answerOffer(ctx, t, msrp.Config{
		AcceptTypes: []string{msrp.Octets}, MaxSize: maxSize,
		Handler: func(_ context.Context, m *msrp.Message) error {
			select {
			case once <- struct{}{}:
			default:
				return errors.New("a transfer has one message")
			}
			err := take(m.Body)
			if taken <- err; err != nil {
				return errors.New("the recipient could not store it") // without this machine's paths
			}
			return nil
		},
	})
	if err != nil {
		if len(taken) > 0 { // a short transfer can be over before the dial has returned
			return <-taken
		}
		return err
	}
	defer session.Close()
	select {
	case err := <-taken:
		return err
	case <-session.Done():
	case <-ctx.Done():
		session.Close()
	}
	if len(taken) > 0 {
		return <-taken
	}
	return session.Err()
}

// awaitStored is for a recipient that the media plane failed, or that came after
// it. It gives the request its content reference once the upload has ended well.
func (l *listener) awaitStored(ctx context.Context, t *transfer, cause error) error {
	if !errors.Is(cause, errNoOffer) && ctx.Err() == nil {
		l.Logger.Info("the media plane broke off; asking the server for its copy", "transaction", t.Request.TransactionID, "error", cause)
	}
	t.accept()
	var ended error
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		var latest wire.Transaction
		err := retry(ctx, 0, func() (err error) {
			latest, err = l.client.Transaction(ctx, t.Request.TransactionID)
			return err
		})
		if err != nil {
			return err
		}
		if c := latest.Request.Content; c != nil && c.URL != "" {
			t.Request.Content = c
			return nil
		}
		if ended != nil {
			return ended
		}
		// An outcome gets one more look: the server reads the request before the
		// reports, so the content may have been stored in between.
		if ended = l.outcome(latest.Reports); ended == nil && !pause(ctx, wait) {
			return ctx.Err()
		}
	}
}

// outcome returns why the request is over for this user, or nil. Any outcome
// counts, because the server tells of a failed upload only to users without one.
func (l *listener) outcome(reports []wire.Report) error {
	for _, r := range reports {
		switch {
		case r.User != l.profile.ID || !r.Status.Settles(wire.WantDelivered):
		case r.Status == wire.Rejected:
			return errors.New("another client of this user rejected the request")
		case r.Status == wire.Failed && r.Reason != "":
			return errors.New(r.Reason)
		default:
			return fmt.Errorf("another client of this user reported %s, and the server has no copy", r.Status)
		}
	}
	return nil
}

// fetchMedia gets the file of an FD request that uses the media plane.
func (l *listener) fetchMedia(ctx context.Context, t *transfer) error {
	about := t.Request.Content
	if about == nil || t.Request.MBMS != nil {
		return l.fetch(ctx, t)
	}
	err := l.pull(ctx, t, about.Size, func(body io.Reader) (err error) {
		t.Path, err = l.inbox.Save(*about, body)
		return err
	})
	if err == nil {
		t.Via = wire.ViaMedia
		return nil
	}
	if err := l.awaitStored(ctx, t, err); err != nil {
		return err
	}
	return l.download(ctx, t)
}

// receiveLargeMessage is standalone short data on the media plane.
func (l *listener) receiveLargeMessage(ctx context.Context, t *transfer) {
	if t.Request.Destination != wire.ForApplication && l.OnMessage == nil {
		return // it stays open, for a client that shows messages
	}
	release, err := l.awaitTurn(ctx, &t.Request, protocol.MaxPayload, nil)
	if err != nil {
		return
	}
	defer release()
	l.prepareAccept(t)
	payload, err := l.fetchPayload(ctx, t)
	if r := t.Request; err == nil {
		r.Payload, r.Content, r.Via = payload, nil, t.Via
		l.deliver(ctx, r, t.Via)()
	} else if ctx.Err() == nil {
		l.fail(r, err)
	}
}

func (l *listener) fetchPayload(ctx context.Context, t *transfer) (payload []byte, err error) {
	err = l.pull(ctx, t, protocol.MaxPayload, func(body io.Reader) (err error) {
		payload, err = io.ReadAll(body)
		return err
	})
	if t.Via = wire.ViaMedia; err == nil {
		return payload, nil
	}
	if err := l.awaitStored(ctx, t, err); err != nil {
		return nil, err
	}
	if t.Via = wire.ViaHTTP; t.Request.Content.Size > protocol.MaxPayload {
		return nil, errors.New("the payload is too large")
	}
	var stored bytes.Buffer
	err = l.client.Download(ctx, &t.Request, &stored)
	return stored.Bytes(), err
}
