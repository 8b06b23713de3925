package xmb

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/gorilla/mux"
)

//go:embed openapi.yaml
var openAPI []byte

// HandlerConfig configures [NewHandler].
type HandlerConfig struct {
	// Backend authenticates a request and returns its provider's resources. An
	// error that is not an [*Error] is answered with status 401.
	Backend func(*http.Request) (Backend, error)
	// Features are those that the backend supports.
	Features []Feature
	// Logger gets the backend's failures, and the warnings about requests. Nil discards them.
	Logger *slog.Logger
}

type handler struct {
	HandlerConfig
	router *mux.Router
}

// request is one call, with the IDs from its path.
type request struct {
	*http.Request
	w                      http.ResponseWriter
	backend                Backend
	service, session, item int
	logger                 *slog.Logger
	warnings               []string
}

// An operation returns the body of a successful reply.
type operation func(*request) (any, error)

// NewHandler serves xMB-C under [BasePath], and its OpenAPI description at
// BasePath + "/openapi.yaml". It does the parsing, merging and checking of form;
// the backend decides the rest.
func NewHandler(config HandlerConfig) http.Handler {
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	h := &handler{HandlerConfig: config, router: mux.NewRouter().SkipClean(true)}
	const service, session = "/services/{service}", "/services/{service}/sessions/{session}"
	for path, methods := range map[string]map[string]operation{
		"/services":                 {"GET": listServices, "POST": h.createService},
		service:                     {"GET": getService, "PATCH": editService, "PUT": editService, "DELETE": deleteService},
		service + "/sessions":       {"GET": listSessions, "POST": createSession},
		session:                     {"GET": getSession, "PATCH": editSession, "PUT": editSession, "DELETE": deleteSession},
		session + "/x-files":        {"GET": listFiles},
		service + "/reports":        {"GET": listReports},
		service + "/reports/{item}": {"GET": getReport},
		session + "/reports":        {"GET": listReports},
		session + "/reports/{item}": {"GET": getReport},
		"/notifications":            {"GET": listNotifications},
		"/notifications/{item}":     {"GET": getNotification},
	} {
		h.router.Handle(BasePath+path, h.resource(methods))
	}
	h.router.HandleFunc(BasePath+"/openapi.yaml", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = w.Write(openAPI)
	})
	h.router.NotFoundHandler = &Error{Code: http.StatusNotFound, Message: "no such resource; see " + BasePath + "/openapi.yaml"}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if path, slashed := strings.CutSuffix(r.URL.Path, "/"); slashed {
		r = r.Clone(r.Context())
		r.URL.Path, r.URL.RawPath = path, ""
	}
	h.router.ServeHTTP(w, r)
}

func (h *handler) resource(methods map[string]operation) http.Handler {
	var allowed []string
	for method := range methods {
		allowed = append(allowed, method)
	}
	slices.Sort(allowed)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		op := methods[r.Method]
		if op == nil {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			(&Error{Code: http.StatusMethodNotAllowed, Message: "this resource takes " + strings.Join(allowed, ", ")}).ServeHTTP(w, r)
			return
		}
		call := &request{Request: r, w: w, logger: h.Logger}
		body, err := h.run(op, call)
		if err == nil && len(call.warnings) > 0 {
			h.Logger.Warn("xMB request was not applied as written", "method", r.Method, "path", r.URL.Path, "warnings", strings.Join(call.warnings, " | "))
			body = warned{body, call.warnings}
		}
		switch {
		case err != nil:
			refusal := *call.refusalOf(err)
			if refusal.Code == http.StatusBadRequest && len(call.warnings) > 0 { // a misspelt key is often why another is missing
				refusal.Message += " (" + strings.Join(call.warnings, " | ") + ")"
			}
			refusal.ServeHTTP(w, r)
		case r.Method == http.MethodPost:
			writeJSON(w, http.StatusCreated, body)
		default:
			writeJSON(w, http.StatusOK, body)
		}
	})
}

func (h *handler) run(op operation, r *request) (body any, err error) {
	if r.backend, err = h.Backend(r.Request); err != nil {
		if _, chosen := errors.AsType[*Error](err); !chosen {
			err = Errorf(http.StatusUnauthorized, "%v", err)
		}
		return nil, err
	}
	for name, id := range map[string]*int{"service": &r.service, "session": &r.session, "item": &r.item} {
		if text, ok := mux.Vars(r.Request)[name]; ok {
			if *id, err = strconv.Atoi(text); err != nil || *id < 1 {
				return nil, Errorf(http.StatusNotFound, "%.40q is not a resource ID, which is a number from 1", text)
			}
		}
	}
	return op(r)
}

// refusalOf returns what the client may be told of err, and logs the rest.
func (r *request) refusalOf(err error) *Error {
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		if !errors.Is(err, context.Canceled) {
			r.logger.Error("xMB request failed", "method", r.Method, "path", r.URL.Path, "error", err)
		}
		refusal = &Error{Code: http.StatusInternalServerError, Message: "the BM-SC failed; its log has the cause"}
	}
	return refusal
}

// ServeHTTP answers with e's status and body.
func (e *Error) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	if e.Code == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	writeJSON(w, e.Code, e)
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
