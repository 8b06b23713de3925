package mcdata

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/wire"
)

// FileOptions are the choices of SendFile that are not elements of the request.
type FileOptions struct {
	QoS bool // see Upload
	// Media sends the file to the server on the media plane, which r.Via
	// wire.ViaMedia implies. With wire.ViaMBMS the server then broadcasts it.
	Media bool
}

// SendFile uploads a file and sends r with it as the content. It affiliates to
// r's group first. The name and type in r.Content, if given, replace the file's.
// An upload by HTTP that breaks off resumes, also in a later call or process.
func (c *Client) SendFile(ctx context.Context, path string, r wire.Request, o FileOptions) (wire.Receipt, error) {
	file, about, err := openFile(path, r.Content)
	if err != nil {
		return wire.Receipt{}, err
	}
	defer file.Close()
	identify(&r)
	r.Kind, r.Content = wire.FD, about
	if o.Media || r.Via == wire.ViaMedia {
		r.Kind = wire.FDMedia
		if err := c.prepareMedia(ctx, r); err != nil {
			return wire.Receipt{}, err
		}
		return c.push(ctx, r, file)
	}
	about.URL = "not yet uploaded"
	if err := r.Validate(); err != nil {
		return wire.Receipt{}, err
	}
	// An urgent request affiliates by itself, and a small one loses little if it is refused.
	patience := submitPatience
	if !r.Emergency && !r.ImminentPeril || about.Size > protocol.SmallSize {
		if _, err := c.prepare(ctx, &r); err != nil {
			return wire.Receipt{}, err
		}
		patience = transferPatience // the server was there
	}
	u := Upload{Size: about.Size, Name: about.Name, Type: about.Type, Group: r.Group, Emergency: r.Emergency, ImminentPeril: r.ImminentPeril, QoS: o.QoS}
	if r.Content, err = c.uploadFile(ctx, file, u, patience); err != nil {
		return wire.Receipt{}, err
	}
	receipt, err := c.submit(ctx, r, transferPatience, callTimeout)
	if err != nil && !rest.Transient(err) {
		_ = c.call(ctx, http.MethodDelete, filePath(r.Content), nil, nil) // else it expires
	}
	return receipt, err
}

// openFile describes a regular file, with the name and type in given if any.
func openFile(path string, given *wire.Content) (*os.File, *wire.Content, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, nil, fmt.Errorf("%s is not a regular file", path)
	}
	given = cmp.Or(given, &wire.Content{})
	about := &wire.Content{Name: cmp.Or(given.Name, filepath.Base(path)), Size: info.Size()}
	about.Type = cmp.Or(given.Type, mime.TypeByExtension(filepath.Ext(about.Name)))
	file, err := os.Open(path)
	return file, about, err
}

// SendMessage sends r as standalone short data: on the media plane if r.Via says
// so, or if the payload is above the server's size for the signalling plane. It
// affiliates to r's group first.
func (c *Client) SendMessage(ctx context.Context, r wire.Request) (wire.Receipt, error) {
	identify(&r)
	r.Kind = wire.SDS
	r.Destination = cmp.Or(r.Destination, wire.ForUser)
	asked, priority := r.Via, r.Priority
	if r.Priority = 0; asked == wire.ViaMedia {
		r.Via = ""
	}
	if err := r.Validate(); err != nil {
		return wire.Receipt{}, err
	}
	if (r.Emergency || r.ImminentPeril) && asked != wire.ViaMedia && len(r.Payload) <= protocol.DefaultPayloadSize {
		// It affiliates by itself, so reading the profile would only cost a round trip.
		receipt, err := c.Submit(ctx, r)
		if refusal, ok := errors.AsType[*wire.Error](err); !ok || refusal.Code != wire.TooLarge {
			return receipt, err
		}
	}
	profile, err := c.prepare(ctx, &r)
	if err != nil {
		return wire.Receipt{}, err
	}
	if payload := r.Payload; asked == wire.ViaMedia || asked != wire.ViaSignalling && len(payload) > profile.MaxPayloadSize {
		r.Kind, r.Payload, r.Priority = wire.SDSMedia, nil, priority
		return c.push(ctx, r, bytes.NewReader(payload))
	}
	return c.Submit(ctx, r)
}

// prepare does what a client does before any request: it checks the size
// against the configuration, and affiliates.
func (c *Client) prepare(ctx context.Context, r *wire.Request) (p wire.Profile, err error) {
	attempt := func() (err error) {
		p, err = c.prepareOnce(ctx, r)
		return err
	}
	if err = attempt(); betweenServers(err) {
		err = retry(ctx, 2*submitPatience, attempt)
	}
	return p, err
}

// betweenServers reports whether a call was put off or cut off, as while a standby takes over.
// An address at which nothing answers is more likely wrong, and the user should know at once.
func betweenServers(err error) bool {
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return refusal.Code == wire.Unavailable
	}
	cut, ok := errors.AsType[*net.OpError](err)
	return ok && (cut.Op == "read" || cut.Op == "write") || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

func (c *Client) prepareOnce(ctx context.Context, r *wire.Request) (wire.Profile, error) {
	p, err := c.Profile(ctx)
	if err != nil {
		return p, err
	}
	group := wire.GroupState{MaxFileSize: p.MaxFileSize}
	if i := slices.IndexFunc(p.Groups, func(g wire.GroupState) bool { return g.ID == r.Group }); i >= 0 {
		group = p.Groups[i]
	}
	if r.Content != nil && r.Content.Size > group.MaxFileSize {
		return p, protocol.TooLarge(group.MaxFileSize)
	}
	if r.Group != "" && !group.Affiliated {
		err = c.SetAffiliation(ctx, r.Group, true)
	}
	return p, err
}
