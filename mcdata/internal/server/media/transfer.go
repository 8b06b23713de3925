package media

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

// transfer carries one file, or one standalone short data payload. The upload
// goes to the storage pool, and each leg follows it there at its own pace, so
// that neither a slow recipient nor the file's size costs memory.
type transfer struct {
	*call
	admitted *core.Transaction
	upload   *content.Upload
	progress *progress
	begun    atomic.Bool
	uploaded chan error

	overMBMS  bool
	broadcast atomic.Pointer[core.Carrier]
}

func (p *Plane) startTransfer(_ context.Context, t *core.Transaction) (core.Carrier, error) {
	offer, err := p.parseOffer(t.Request.SDP, msrp.SendOnly, msrp.Octets)
	if err != nil {
		return nil, err
	}
	about, err := describe(t, offer.File)
	if err != nil {
		return nil, err
	}
	upload, err := p.service.Pool.Create(about)
	if err != nil {
		return nil, err
	}
	x := &transfer{
		call: p.newCall(t, offer), admitted: t, upload: upload,
		progress: newProgress(upload.Path(), about.Size), uploaded: make(chan error, 1),
	}
	x.join = func(user string) (msrp.Config, func(*msrp.Expected)) {
		return msrp.Config{}, func(leg *msrp.Expected) { x.relay(user, leg) }
	}
	if err := x.accept(t, offer, msrp.Config{Handler: x.store, MaxSize: about.Size}); err != nil {
		upload.Discard()
		return nil, err
	}
	if t.Request.Via == wire.ViaMBMS {
		if t.Receipt.Reason = "this server has no BM-SC"; p.config.Broadcast != nil {
			t.Receipt.Reason = p.config.Unavailable()
		}
		if t.Receipt.Reason == "" {
			t.Receipt.Via, x.overMBMS, x.closed = wire.ViaMBMS, true, true
		}
	}
	return x, nil
}

// describe checks that the SDP is about the content that was admitted.
func describe(t *core.Transaction, f *msrp.File) (content.Description, error) {
	r := &t.Request
	if f == nil || f.Size < 0 {
		return content.Description{}, badSDP("needs a=file-selector with a size")
	}
	about := content.Description{
		Owner: r.From, Size: f.Size, SHA256: hex.EncodeToString(f.SHA256), Limit: t.MaxSize, Urgency: r.Urgency(),
	}
	if r.Kind == wire.SDSMedia {
		if about.Limit = protocol.MaxPayload; f.Size > protocol.MaxPayload {
			return about, wire.Errorf(wire.TooLarge, "payload", "is above the maximum size for short data, %d bytes", protocol.MaxPayload)
		}
		return about, nil
	}
	switch c := r.Content; {
	case c == nil || c.SHA256 == "":
		return about, wire.Errorf(wire.Invalid, "content.sha256", "is mandatory on the media plane")
	case c.Size != f.Size || f.Name != "" && f.Name != c.Name || f.SHA256 != nil && !strings.EqualFold(about.SHA256, c.SHA256):
		return about, badSDP("a=file-selector does not agree with content")
	}
	about.Name, about.Type, about.SHA256 = r.Content.Name, r.Content.Type, r.Content.SHA256
	return about, nil
}

// store is the handler of the sender's one message.
func (x *transfer) store(ctx context.Context, m *msrp.Message) error {
	if x.begun.Swap(true) {
		return &msrp.StatusError{Code: msrp.StatusForbidden, Comment: "a transfer has one message"}
	}
	err := x.commit(ctx, m.Body)
	x.upload.Discard()
	x.uploaded <- err
	if errors.Is(err, errRejected) {
		return &msrp.StatusError{Code: msrp.StatusForbidden, Comment: err.Error()}
	}
	return err
}

func (x *transfer) commit(ctx context.Context, body io.Reader) error {
	service := x.plane.service
	body = service.Uploads.Reader(ctx, body, x.request.Urgency())
	if _, err := io.CopyBuffer(x, body, make([]byte, 64<<10)); errors.Is(err, context.Canceled) {
		return fmt.Errorf("the transfer was cut off: %w", context.Cause(ctx)) // while it was being slowed
	} else if err != nil {
		return err
	}
	// The whole file is here, so a sender that hangs up now takes nothing back.
	ctx = context.WithoutCancel(ctx)
	file, err := x.upload.Commit(ctx)
	if err == nil {
		x.admitted.File = file
		err = service.Attach(ctx, x.request.TransactionID, file)
	}
	return x.conceal(err)
}

// Write stores the next bytes of the upload, and lets the legs have them.
func (x *transfer) Write(b []byte) (int, error) {
	if err := context.Cause(x.ctx); err != nil {
		return 0, err
	}
	n, err := x.upload.Write(b)
	x.progress.advance(n)
	return n, x.conceal(err)
}

// awaitUpload returns once the file is stored, or never will be.
func (x *transfer) awaitUpload(s *msrp.Session) error {
	silence := time.AfterFunc(patience, func() {
		if !x.begun.Load() {
			x.end(fmt.Errorf("the sender sent nothing within %s", patience))
		}
	})
	defer silence.Stop()
	select {
	case err := <-x.uploaded:
		return err
	case <-s.Done():
	case <-x.ctx.Done():
		wait(context.Background(), s.Done(), farewell) // the next chunk's response gives the reason
		s.Close()
	}
	select {
	case err := <-x.uploaded:
		return err
	default:
		return cmp.Or(context.Cause(x.ctx), s.Err())
	}
}

// Run implements core.Carrier.
func (x *transfer) Run(server context.Context) {
	defer x.follow(server)()
	defer x.Abort()
	// Also if the call has ended meanwhile, so that the sender is told why.
	unguard := x.guardSender()
	s, err := connected(server, x.sender)
	if err == nil {
		err = x.awaitUpload(s)
		x.legs.Go(func() {
			wait(server, s.Done(), farewell)
			x.sender.Close()
		})
	} else {
		x.sender.Close()
	}
	if unguard(); err != nil {
		err = x.fail(server, err)
	}
	x.progress.finish(err)
	switch {
	case err != nil:
		x.plane.service.Logger.Info("MCData media upload ended early", "transaction", x.request.TransactionID, "error", err)
		x.upload.Discard() // if no message came
		x.withdraw(server, "the upload failed: "+err.Error())
	case x.overMBMS:
		x.plane.leave(x.call)
		x.multicast(server)
	default:
		wait(x.ctx, x.answered, patience)
	}
	x.drain()
}

// Abort implements core.Carrier.
func (x *transfer) Abort() {
	x.call.Abort()
	x.upload.Discard()
}

// relay sends the file to one recipient. If that fails, its client downloads it or says why not.
func (x *transfer) relay(user string, leg *msrp.Expected) {
	s, err := connected(x.ctx, leg)
	if err == nil {
		err = x.progress.follow(x.ctx, func(size int64, body io.Reader) error {
			return s.Send(x.ctx, msrp.OctetsHeader, size, x.plane.service.Downloads.Reader(x.ctx, body, x.request.Urgency()))
		})
	}
	if err != nil {
		x.plane.service.Logger.Debug("MCData relay ended early", "transaction", x.request.TransactionID, "user", user, "error", err)
	}
}
