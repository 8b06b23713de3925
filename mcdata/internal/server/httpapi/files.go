package httpapi

import (
	"cmp"
	"errors"
	"io"
	"math"
	"mime"
	"net"
	"net/http"
	"time"

	"example.com/flutecast/ingest"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/internal/tcpflow"
	"example.com/flutecast/mcdata/wire"
)

const (
	octetStream = "application/octet-stream"
	maxName     = 1024
)

func (a *API) upload(c call) error {
	query := c.r.URL.Query()
	up := core.UploadData{
		Description: content.Description{Name: query.Get("name"), Type: c.r.Header.Get("Content-Type"), Size: c.r.ContentLength, SHA256: query.Get("sha256")},
		Group:       query.Get("group"),
		Reservation: query.Get("reservation"),
	}
	var err error
	if up.Emergency, err = boolean(rest.HeaderEmergency, c.r.Header.Get(rest.HeaderEmergency)); err != nil {
		return err
	}
	if up.ImminentPeril, err = boolean(rest.HeaderImminentPeril, c.r.Header.Get(rest.HeaderImminentPeril)); err != nil {
		return err
	}
	if up.Offset, err = number("offset", query.Get("offset"), 0); err != nil {
		return err
	}
	if up.Key = query.Get("resume"); up.Size >= 0 {
		up.Size += min(up.Offset, math.MaxInt64-up.Size)
	}
	body := ingest.Body(c.w, c.r)
	switch mediaType, params, _ := mime.ParseMediaType(up.Type); mediaType {
	case "multipart/mixed":
		if body, err = readForm(body, params["boundary"], c.User.ID, &up); err != nil {
			return err
		}
	case "multipart/form-data":
		return wire.Errorf(wire.Invalid, "Content-Type", "send the file as the body, or as multipart/mixed with an mcdata-info part")
	case "", "application/x-www-form-urlencoded": // what curl says of any body
		up.Type = octetStream
	}
	if len(up.Name) > maxName || len(up.Type) > maxName {
		return wire.Errorf(wire.TooLarge, "name", "the name and the type may have %d bytes each", maxName)
	}
	reference, err := a.Service.Upload(c.r.Context(), c.User, up, clientBody{body})
	if err != nil {
		if up.Reservation != "" && c.r.ProtoMajor == 1 {
			// Or net/http would read on before it answers, from a client whose bearer may be gone.
			c.w.Header().Set("Connection", "close")
		}
		return err
	}
	c.w.Header().Set("Location", reference.URL)
	reply(c.w, http.StatusCreated, reference)
	return nil
}

func (a *API) partial(c call) error {
	return c.answer(protocol.Partial{Size: a.Service.Pool.Partial(c.r.Context(), c.User.ID, c.param("key"))}, nil)
}

// clientBody blames a read error on the client, not on the server.
type clientBody struct{ io.Reader }

func (b clientBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if _, refusal := errors.AsType[*wire.Error](err); err != nil && err != io.EOF && !refusal { //nolint:errorlint // io.EOF is never wrapped
		err = wire.Errorf(wire.Invalid, "content", "%s: %v", protocol.BrokeOff, err)
	}
	return n, err
}

func (a *API) readable(c call) (*store.File, wire.Urgency, error) {
	id := c.param("file")
	switch user := c.r.Header.Get(rest.HeaderUser); {
	case c.User != nil:
		return a.Service.Readable(c.User.ID, id)
	case c.Partner == nil:
		f, err := a.Service.StoredFile(id)
		return f, wire.Normal, err
	case !c.Partner.Has(user):
		return nil, 0, wire.Errorf(wire.Forbidden, rest.HeaderUser, "must name a user of domain %s", c.Partner.Domain)
	default:
		return a.Service.Readable(user, id)
	}
}

func (a *API) download(c call) error {
	f, urgency, err := a.readable(c)
	if err != nil {
		return err
	}
	emergency, err := boolean(rest.HeaderEmergency, c.r.Header.Get(rest.HeaderEmergency))
	if emergency && c.User != nil && urgency < wire.Emergency {
		if emergency, err = a.Service.InEmergency(c.User); emergency {
			urgency = wire.Emergency
		}
	}
	if err != nil {
		return err
	}
	file, err := a.Service.Pool.Open(c.r.Context(), f, urgency)
	if err != nil {
		return err
	}
	defer file.Close()

	var body io.ReadSeeker = file
	if c.Caller != (directory.Caller{}) { // the BM-SC paces what it pulls
		ctx, conn := c.r.Context(), net.Conn(nil)
		if f.Size > protocol.SmallSize {
			var done func()
			ctx, done = a.Service.WhileAllowed(ctx, func(*directory.Directory) error { _, _, err := a.readable(c); return err })
			defer done()
			conn = c.conn()
		}
		shaped := a.Service.Downloads.Reader(ctx, file, urgency)
		if c.User != nil {
			shaped = a.Service.Serving(c.User.ID, shaped)
		}
		paced := tcpflow.NewReader(shaped, conn)
		body = struct {
			io.Reader
			io.Seeker
		}{paced, file}
	}
	header := c.w.Header()
	header.Set("ETag", `"`+f.SHA256+`"`)
	header.Set("Content-Security-Policy", "sandbox")
	header.Set("Content-Disposition", "attachment")
	header.Set("Content-Type", octetStream) // the BM-SC puts this on the air
	if c.User != nil {
		header.Set("Content-Type", cmp.Or(f.Type, octetStream))
		header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": protocol.SafeName(f.Name)}))
	}
	http.ServeContent(c.w, c.r, "", time.Time{}, body)
	return nil
}

func (a *API) deleteFile(c call) error {
	return c.answer(nil, a.Service.DeleteFile(c.r.Context(), c.User, c.param("file")))
}

// object serves what the BM-SC pulls from the MCData server.
func (a *API) object(c call) error {
	name := c.param("object")
	body, ok := a.Broadcaster.Object(name) // only a Broadcaster signs these URLs
	if !ok {
		return wire.Errorf(wire.NotFound, "", "the broadcast is over")
	}
	c.w.Header().Set("Content-Type", octetStream)
	c.w.Header().Set("ETag", `"`+name+`"`)
	http.ServeContent(c.w, c.r, "", time.Time{}, body)
	return nil
}
