package xmb

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

const maxReplyBytes = 64 << 20

// Client is the content provider's side of xMB. It is safe for concurrent use.
// A refusal by the BM-SC is returned as an [*Error].
type Client struct {
	// URL is the BM-SC's address, with or without [BasePath].
	URL string
	// Token, if set, is sent as a bearer token.
	Token string
	// HTTP carries the requests, and any client certificate. Nil means http.DefaultClient.
	HTTP *http.Client
}

// CreateService makes a service with default properties and returns its ID. The
// BM-SC refuses with status 412 if it lacks a required feature. A service that
// names features may use no others.
func (c *Client) CreateService(ctx context.Context, required ...Feature) (int, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.endpoint("/services"), nil)
	if err != nil {
		return 0, err
	}
	if len(required) > 0 {
		req.Header.Set(headerRequired, joinFeatures(required))
	}
	var created serviceRef
	err = c.exchange(req, &created)
	return created.ID, err
}

// Services lists the provider's services.
func (c *Client) Services(ctx context.Context) ([]Service, error) {
	return call[[]Service](ctx, c, http.MethodGet, "/services", nil)
}

// Service reads one service.
func (c *Client) Service(ctx context.Context, service int) (Service, error) {
	return call[Service](ctx, c, http.MethodGet, servicePath(service), nil)
}

// PatchService applies a merge patch and returns the result. The patch is a
// partly filled [Service], or a map where a property must become zero or null.
func (c *Client) PatchService(ctx context.Context, service int, patch any) (Service, error) {
	return update[Service](ctx, c, servicePath(service), patch)
}

// DeleteService removes a service and its sessions, running ones too.
func (c *Client) DeleteService(ctx context.Context, service int) error {
	_, err := call[serviceRef](ctx, c, http.MethodDelete, servicePath(service), nil)
	return err
}

// CreateSession makes a session with default properties and returns its ID.
func (c *Client) CreateSession(ctx context.Context, service int) (int, error) {
	created, err := call[sessionRef](ctx, c, http.MethodPost, servicePath(service)+"/sessions", nil)
	return created.ID, err
}

// Sessions lists a service's sessions.
func (c *Client) Sessions(ctx context.Context, service int) ([]Session, error) {
	return call[[]Session](ctx, c, http.MethodGet, servicePath(service)+"/sessions", nil)
}

// Session reads one session.
func (c *Client) Session(ctx context.Context, service, session int) (Session, error) {
	return call[Session](ctx, c, http.MethodGet, sessionPath(service, session), nil)
}

// PatchSession applies a merge patch and returns the result. The patch is a
// partly filled [Session], or a map where a property must become zero or null.
func (c *Client) PatchSession(ctx context.Context, service, session int, patch any) (Session, error) {
	return update[Session](ctx, c, sessionPath(service, session), patch)
}

// DeleteSession removes a session in any state, and its files.
func (c *Client) DeleteSession(ctx context.Context, service, session int) error {
	_, err := call[sessionRef](ctx, c, http.MethodDelete, sessionPath(service, session), nil)
	return err
}

// Files lists a session's files however they were ingested. It is a Flutecast extension.
func (c *Client) Files(ctx context.Context, service, session int) ([]File, error) {
	return call[[]File](ctx, c, http.MethodGet, sessionPath(service, session)+"/x-files", nil)
}

// Reports returns the reports of a session, or with session 0 of a whole service,
// that follow the one whose ID is after. An empty after starts at the oldest.
// Call again with the last ID until none is returned.
func (c *Client) Reports(ctx context.Context, service, session int, after string) ([]Report, error) {
	path := servicePath(service)
	if session != 0 {
		path = sessionPath(service, session)
	}
	list, err := call[[]Report](ctx, c, http.MethodGet, path+"/reports?"+cursorQuery(after), nil)
	return list[1+slices.IndexFunc(list, func(r Report) bool { return r.ID == after && after != "" }):], err
}

// Notifications returns those that follow the cursor, oldest first, and the cursor
// for the next call. An empty cursor starts at the oldest. If there is none, the
// BM-SC waits up to wait for one.
func (c *Client) Notifications(ctx context.Context, cursor string, wait time.Duration) (list []Notification, next string, err error) {
	query := cursorQuery(cursor) + "&wait=" + strconv.FormatFloat(wait.Seconds(), 'f', -1, 64)
	list, err = call[[]Notification](ctx, c, http.MethodGet, "/notifications?"+query, nil)
	// A BM-SC that knows no cursor returns old ones too.
	list = list[1+slices.IndexFunc(list, func(n Notification) bool { return n.ID == cursor && cursor != "" }):]
	if len(list) > 0 {
		cursor = list[len(list)-1].ID
	}
	return list, cursor, err
}

func cursorQuery(after string) string {
	if after == "" {
		after = "0"
	}
	return "after=" + url.QueryEscape(after)
}

type serviceRef struct {
	ID int `json:"service-res-id"`
}

type sessionRef struct {
	ID int `json:"session-res-id"`
}

func servicePath(service int) string { return "/services/" + strconv.Itoa(service) }

func sessionPath(service, session int) string {
	return servicePath(service) + "/sessions/" + strconv.Itoa(session)
}

func joinFeatures(features []Feature) string {
	names := make([]string, len(features))
	for i, feature := range features {
		names[i] = string(feature)
	}
	return strings.Join(names, ", ")
}

func (c *Client) endpoint(path string) string {
	return strings.TrimSuffix(strings.TrimRight(c.URL, "/"), BasePath) + BasePath + path
}

// update reads the resource back if the BM-SC answers 204, as the standard lets it.
func update[T any](ctx context.Context, c *Client, path string, patch any) (T, error) {
	result, err := call[*T](ctx, c, http.MethodPatch, path, patch)
	if err != nil {
		return *new(T), err
	}
	if result == nil {
		return call[T](ctx, c, http.MethodGet, path, nil)
	}
	canonicalize(reflect.ValueOf(result))
	return *result, nil
}

func call[T any](ctx context.Context, c *Client, method, path string, body any) (result T, err error) {
	var content []byte
	if body != nil {
		if content, err = json.Marshal(body); err != nil {
			return result, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, c.endpoint(path), bytes.NewReader(content))
	if err != nil {
		return result, err
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if err := c.exchange(req, &result); err != nil {
		return *new(T), err
	}
	return result, nil
}

func (c *Client) exchange(req *http.Request, into any) error {
	body, err := c.do(req)
	if err != nil || len(body) == 0 && req.Method != http.MethodPost {
		return err
	}
	if err := decodeReply(body, into); err != nil {
		return fmt.Errorf("xMB reply to %s %s: %w", req.Method, req.URL.Path, err)
	}
	return nil
}

// do returns the body of a successful reply.
func (c *Client) do(req *http.Request) ([]byte, error) {
	if req.URL.Scheme != "https" && strings.HasPrefix(strings.ToLower(c.URL), "https:") {
		return nil, fmt.Errorf("the BM-SC is reached by HTTPS but named a plain HTTP address on %s", req.URL.Host)
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	client := c.HTTP
	if client == nil {
		client = http.DefaultClient
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReplyBytes+1))
	switch {
	case resp.StatusCode/100 != 2:
		var refusal Error
		if json.Unmarshal(body, &refusal) != nil || refusal.Message == "" {
			refusal.Message = http.StatusText(resp.StatusCode)
		}
		return nil, &Error{Code: resp.StatusCode, Message: refusal.Message}
	case len(body) > maxReplyBytes:
		return nil, errors.New("xMB reply is over 64 MiB")
	}
	return body, err
}
