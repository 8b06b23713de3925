// Package webhook posts a service's notifications to its provider, in order and
// at least once.
package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/netguard"
	"example.com/flutecast/xmb"
)

const (
	timeout    = 10 * time.Second
	firstPause = 250 * time.Millisecond
	maxPause   = 30 * time.Second
	maxAge     = time.Hour // an older notification gets one attempt
)

// Hook is one service's webhook.
type Hook struct {
	Store   *store.Store
	Client  *http.Client
	Service int
	URL     string
	Classes string      // as push-notification-configuration
	OnError func(error) // for each notification's first failure
}

// Run posts what follows the cursor until ctx ends, and returns the cursor reached.
func (h Hook) Run(ctx context.Context, cursor int64) int64 {
	for ctx.Err() == nil {
		list, err := h.Store.Notifications(ctx, store.Operator, xmb.Query{Service: h.Service, After: cursor, Limit: 100, Wait: time.Hour})
		if err != nil && sleep(ctx, maxPause) {
			h.OnError(err)
		}
		for _, n := range list {
			if h.wants(n.Class) && !h.deliver(ctx, n) {
				return cursor
			}
			cursor, _ = strconv.ParseInt(n.ID, 10, 64) // the store made it
			h.Store.SetWebhookCursor(h.Service, cursor)
		}
	}
	return cursor
}

func (h Hook) wants(class xmb.MessageClass) bool {
	for name := range strings.SplitSeq(h.Classes, ",") {
		if name = strings.TrimSpace(name); strings.EqualFold(name, "All") || strings.EqualFold(name, string(class)) {
			return true
		}
	}
	return h.Classes == ""
}

// deliver reports false if ctx ended before n was delivered or given up.
func (h Hook) deliver(ctx context.Context, n xmb.Notification) bool {
	date, _ := strconv.ParseInt(n.Information["date"], 10, 64)
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		retry, err := h.post(ctx, n)
		if err == nil {
			return true
		}
		if ctx.Err() != nil {
			return false
		}
		if pause == firstPause {
			h.OnError(err)
		}
		if !retry || time.Since(time.UnixMilli(date)) > maxAge {
			return true
		}
		if !sleep(ctx, pause) {
			return false
		}
	}
}

func (h Hook) post(ctx context.Context, n xmb.Notification) (retry bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	body, err := json.Marshal(n)
	if err != nil {
		return false, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.URL, bytes.NewReader(body))
	if err != nil {
		return false, errors.New("the URL is not usable")
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := h.Client.Do(req)
	if failure, ok := errors.AsType[*url.Error](err); ok { // without the URL, which may hold a secret
		return !errors.Is(err, netguard.ErrRefused), failure.Err
	} else if err != nil {
		return true, err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 4096) // lets the connection be reused
	switch code := resp.StatusCode; {
	case resp.Request.Method != http.MethodPost:
		return false, errors.New("it redirected in a way that drops the body; use status 307 or 308")
	case code/100 == 2:
		return false, nil
	default:
		return code >= 500 || code == http.StatusRequestTimeout || code == http.StatusTooManyRequests, fmt.Errorf("it answered %d %s", code, http.StatusText(code))
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
