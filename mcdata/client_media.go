package mcdata

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // RFC 5547 requires it; only SHA-256 is relied on
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"

	"example.com/flutecast/mcdata/internal/msrp"
	"example.com/flutecast/mcdata/wire"
)

// mediaURI returns a new name for the client's end of an MSRP session, which
// has TLS if the signalling has.
func (c *Client) mediaURI() msrp.URI {
	u, err := url.Parse(c.URL)
	return msrp.ActiveURI(err == nil && u.Scheme == "https")
}

// dialMedia connects to the port that the server named. The host is always the
// client's own server, which is right behind address translation too.
func (c *Client) dialMedia(ctx context.Context, local, remote msrp.URI, config msrp.Config) (*msrp.Session, error) {
	u, err := url.Parse(c.URL)
	if err != nil {
		return nil, err
	}
	if local.TLS != remote.TLS {
		return nil, errors.New("the media plane must use TLS exactly if the signalling does")
	}
	remote.Host = u.Hostname()
	secure := c.tlsConfig().Clone()
	if secure != nil {
		secure.NextProtos = nil
	}
	return msrp.Dial(ctx, local, remote, secure, config)
}

// tlsConfig returns that of the client's transport, or nil.
func (c *Client) tlsConfig() *tls.Config {
	if t, ok := cmp.Or(cmp.Or(c.HTTP, http.DefaultClient).Transport, http.DefaultTransport).(*http.Transport); ok {
		return t.TLSClientConfig
	}
	return nil
}

// prepareMedia checks a request that has no offer yet, and affiliates.
func (c *Client) prepareMedia(ctx context.Context, r wire.Request) error {
	r.SDP = "not yet made"
	if err := r.Validate(); err != nil {
		return err
	}
	_, err := c.prepare(ctx, &r)
	return err
}

// invite sends r with an SDP offer, and connects as the server's answer says.
func (c *Client) invite(ctx context.Context, r wire.Request, offer msrp.Description, config msrp.Config) (wire.Receipt, *msrp.Session, error) {
	offer.Path, offer.Setup = c.mediaURI(), msrp.Active
	r.SDP = offer.String()
	receipt, err := c.Submit(ctx, r)
	if err != nil {
		return receipt, nil, err
	}
	answer, err := msrp.ParseSDP(receipt.SDP)
	receipt.SDP = "" // it has served, and holds the session's secret
	if err == nil {
		err = offer.CheckAnswer(answer)
	}
	if err != nil {
		return receipt, nil, err
	}
	session, err := c.dialMedia(ctx, offer.Path, answer.Path, config)
	return receipt, session, err
}

// describeBytes reads content for its digests, and rewinds it.
func describeBytes(content io.ReadSeeker, about *wire.Content) (*msrp.File, error) {
	old, strong := sha1.New(), sha256.New() //nolint:gosec // see the import
	size, err := io.CopyBuffer(io.MultiWriter(old, strong), struct{ io.Reader }{content}, make([]byte, 64<<10))
	if err != nil {
		return nil, err
	}
	about.Size, about.SHA256 = size, hex.EncodeToString(strong.Sum(nil))
	_, err = content.Seek(0, io.SeekStart)
	return &msrp.File{Name: about.Name, Type: about.Type, Size: size, SHA1: old.Sum(nil), SHA256: strong.Sum(nil), TransferID: rand.Text()}, err
}

// push sends r and then its content on the media plane, and returns once the server has stored both.
func (c *Client) push(ctx context.Context, r wire.Request, content io.ReadSeeker) (wire.Receipt, error) {
	file, err := describeBytes(content, cmp.Or(r.Content, &wire.Content{}))
	if err != nil {
		return wire.Receipt{}, err
	}
	offer := msrp.Description{Direction: msrp.SendOnly, AcceptTypes: []string{msrp.Octets}, File: file}
	receipt, session, err := c.invite(ctx, r, offer, msrp.Config{})
	if err != nil {
		return receipt, err
	}
	defer session.Close()
	err = session.Send(ctx, msrp.OctetsHeader, file.Size, content)
	if err == nil {
		return receipt, nil
	}
	// The server stops an upload that nobody wants. As with any rejection, the reports tell.
	asking, cancel := context.WithTimeout(ctx, farewell)
	defer cancel()
	t, _ := c.Transaction(asking, receipt.TransactionID)
	if len(t.Reports) > 0 && !slices.ContainsFunc(t.Reports, func(r wire.Report) bool { return r.Status != wire.Rejected && r.Status != wire.Prevented }) {
		receipt.Reason = "every recipient rejected it"
		return receipt, nil
	}
	return receipt, fmt.Errorf("sending on the media plane: %w", err)
}
