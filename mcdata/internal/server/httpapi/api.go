// Package httpapi carries the MCData procedures as JSON over HTTP.
package httpapi

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/mbms"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

//go:embed openapi.yaml
var openAPI []byte

// maxJSON bounds a JSON body, beside the room that a payload needs.
const maxJSON = 1 << 20

// API is the handler's state. Broadcaster is nil without a BM-SC.
type API struct {
	Service     *core.Service
	Broadcaster *mbms.Broadcaster
	Signer      content.Signer
}

// audience says whose credential a route takes.
type audience int

const (
	users    audience = 1 << iota // a user's token
	partners                      // a partner's token
	signed                        // a signed URL
)

// call is an authenticated request. With a signed URL, Caller is empty.
type call struct {
	directory.Caller
	w http.ResponseWriter
	r *http.Request
}

type route struct {
	method, path string
	audience     audience
	handle       func(call) error
}

func (a *API) routes() []route {
	return []route{
		{"GET", "/profile", users, a.profile},
		{"DELETE", "/emergency", users, a.cancelEmergency},
		{"PUT", "/groups/{group}/affiliation", users, a.affiliation},
		{"DELETE", "/groups/{group}/affiliation", users, a.affiliation},
		{"DELETE", "/groups/{group}/emergency", users, a.cancelGroupState(store.GroupEmergency)},
		{"DELETE", "/groups/{group}/imminent-peril", users, a.cancelGroupState(store.ImminentPeril)},
		{"PUT", "/aliases/{alias}", users, a.alias},
		{"DELETE", "/aliases/{alias}", users, a.alias},
		{"POST", "/files", users, a.upload},
		{"GET", "/files/{file}", users | partners | signed, a.download},
		{"HEAD", "/files/{file}", users | partners | signed, a.download},
		{"DELETE", "/files/{file}", users, a.deleteFile},
		{"GET", "/partial-files/{key}", users, a.partial},
		{"GET", "/offers", users, a.offers},
		{"POST", "/offers/{transaction}", users, a.answerOffer},
		{"POST", "/uploads", users, a.requestUpload},
		{"POST", "/uploads/{transaction}/status", users, a.completeUpload},
		{"POST", "/requests", users | partners, a.submit},
		{"POST", "/reports", users | partners, a.report},
		{"GET", "/transactions", users, a.history},
		{"GET", "/transactions/{transaction}", users, a.transaction},
		{"GET", "/events", users, a.events},
		{"POST", "/coverage", users, a.coverage},
		{"GET", "/broadcasts/{object}", signed, a.object},
	}
}

// Handler serves the routes under rest.Base.
func (a *API) Handler() http.Handler {
	router := mux.NewRouter().UseEncodedPath()
	for _, rt := range a.routes() {
		router.Methods(rt.method).Path(rest.Base + rt.path).HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			caller, err := a.authenticate(r, rt.audience)
			if err == nil {
				err = a.serve(rt, call{caller, w, r})
			}
			if err != nil {
				a.fail(w, r, err)
			}
		})
	}
	router.Methods("GET").Path(rest.Base + "/openapi.yaml").HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = w.Write(openAPI)
	})
	unknown := func(status int, code wire.Code) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			reply(w, status, wire.Error{Code: code, Message: "no such route; see " + rest.Base + "/openapi.yaml"})
		}
	}
	router.NotFoundHandler = unknown(http.StatusNotFound, wire.NotFound)
	router.MethodNotAllowedHandler = unknown(http.StatusMethodNotAllowed, wire.Invalid)
	return router
}

// serve handles a call for as long as its token is that of the same caller.
func (a *API) serve(rt route, c call) error {
	if c.Caller == (directory.Caller{}) {
		return rt.handle(c)
	}
	if c.User != nil {
		a.Service.Heard(c.User.ID)
	}
	token := bearer(c.r)
	ctx, done := a.Service.WhileAllowed(c.r.Context(), func(d *directory.Directory) error {
		if now, ok := d.Authenticate(token); !ok || now.Name() != c.Name() {
			return errBadToken
		}
		return nil
	})
	defer done()
	return rt.handle(call{c.Caller, c.w, c.r.WithContext(ctx)})
}

var errBadToken = wire.Errorf(wire.Unauthenticated, "", "the bearer token is missing or not that of an MCData user")

func bearer(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

type connKey struct{}

// ConnContext lets the handlers reach their connection.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// conn returns nil without ConnContext.
func (c call) conn() net.Conn {
	conn, _ := c.r.Context().Value(connKey{}).(net.Conn)
	return conn
}

func (a *API) authenticate(r *http.Request, allowed audience) (directory.Caller, error) {
	if allowed&signed != 0 && a.Signer.Opens(r.URL.Path, r.URL.Query(), time.Now()) {
		return directory.Caller{}, nil
	}
	caller, ok := a.Service.Directory().Authenticate(bearer(r))
	switch {
	case !ok:
		return directory.Caller{}, errBadToken
	case caller.User != nil && allowed&users == 0, caller.Partner != nil && allowed&partners == 0:
		return directory.Caller{}, wire.Errorf(wire.Forbidden, "", "this route is not for the token's owner")
	}
	return caller, nil
}

func (a *API) fail(w http.ResponseWriter, r *http.Request, err error) {
	refusal, ok := errors.AsType[*wire.Error](err)
	if !ok {
		if r.Context().Err() == nil {
			a.Service.Logger.Error("MCData request failed", "method", r.Method, "path", r.URL.Path, "error", err)
		}
		refusal = &wire.Error{Code: wire.Unavailable, Message: "the server could not do this now; its log has the cause"}
	}
	if refusal.Code == wire.Unauthenticated {
		w.Header().Set("WWW-Authenticate", `Bearer realm="mcdata"`)
	}
	reply(w, rest.Status(refusal.Code), refusal)
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

// answer replies with body, or with no content if that is nil, unless err is set.
func (c call) answer(body any, err error) error {
	switch {
	case err != nil:
	case body == nil:
		c.w.WriteHeader(http.StatusNoContent)
	default:
		reply(c.w, http.StatusOK, body)
	}
	return err
}

func (c call) param(name string) string {
	value, _ := url.PathUnescape(mux.Vars(c.r)[name]) // net/http has refused bad escapes
	return value
}

// decode refuses unknown elements: a misspelt "members" or "emergency" must not
// pass as a request without it.
func (a *API) decode(c call, into any) error {
	limit := int64(maxJSON + 2*a.Service.MaxPayloadSize)
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, limit))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return wire.Errorf(wire.TooLarge, "", "the body is above %d bytes", limit)
	}
	if err == nil {
		body, err = textenc.ToUTF8(body)
	}
	if err == nil {
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields()
		if err = decoder.Decode(into); err == nil && len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0 {
			err = errors.New("text follows the JSON object")
		}
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return wire.Errorf(wire.Invalid, mismatch.Field, "cannot be a JSON %s", mismatch.Value)
	}
	if _, ok := errors.AsType[base64.CorruptInputError](err); ok {
		return wire.Errorf(wire.Invalid, "", "metadata, payload and heard must be in base64")
	}
	if err != nil {
		return wire.Errorf(wire.Invalid, "", "the body is not the expected JSON: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}
