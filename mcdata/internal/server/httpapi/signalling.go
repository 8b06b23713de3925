package httpapi

import (
	"net/http"
	"strconv"
	"strings"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/server/mbms"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

const (
	defaultHistoryPage = 20
	maxHistoryPage     = 100
)

func (a *API) profile(c call) error { return c.answer(a.Service.Profile(c.User)) }

func (a *API) cancelEmergency(c call) error {
	return c.answer(nil, a.Service.CancelEmergency(c.r.Context(), c.User))
}

func (a *API) cancelGroupState(kind store.Emergency) func(call) error {
	return func(c call) error {
		return c.answer(nil, a.Service.CancelGroupState(c.r.Context(), c.User, c.param("group"), kind))
	}
}

func (a *API) affiliation(c call) error {
	return c.answer(nil, a.Service.SetAffiliation(c.r.Context(), c.User, c.param("group"), c.r.Method == http.MethodPut))
}

func (a *API) alias(c call) error {
	return c.answer(nil, a.Service.SetAlias(c.r.Context(), c.User, c.param("alias"), c.r.Method == http.MethodPut))
}

// canonical rewrites a URL that names this server as the caller reached it.
func (a *API) canonical(c call, address string) string {
	for _, scheme := range []string{"http://", "https://", ""} {
		path, ok := strings.CutPrefix(address, scheme+c.r.Host)
		if ok && c.User != nil && (path == "" || path[0] == '/') && !strings.HasPrefix(address, a.Service.BaseURL()+"/") {
			return a.Service.BaseURL() + path
		}
	}
	return address
}

func (a *API) submit(c call) error {
	var r wire.Request
	if err := a.decode(c, &r); err != nil {
		return err
	}
	if r.Content != nil {
		r.Content.URL = a.canonical(c, r.Content.URL)
	}
	priority, err := number(rest.HeaderPriority, c.r.Header.Get(rest.HeaderPriority), 0)
	if err != nil || priority > 255 || priority > 0 && c.Partner == nil {
		return wire.Errorf(wire.Invalid, rest.HeaderPriority, "is for partners, and must be from 1 to 255")
	}
	receipt, err := a.Service.Submit(c.r.Context(), c.Caller, r, int(priority))
	if err != nil || receipt.Duplicate || receipt.Resolved != "" {
		return c.answer(receipt, err)
	}
	reply(c.w, http.StatusAccepted, receipt)
	return nil
}

func (a *API) report(c call) error {
	var r wire.Report
	if err := a.decode(c, &r); err != nil {
		return err
	}
	return c.answer(nil, a.Service.Report(c.r.Context(), c.Caller, r))
}

func (a *API) offers(c call) error { return c.answer(a.Service.Offers(c.User)) }

func (a *API) answerOffer(c call) error {
	var answer protocol.Answer
	if err := a.decode(c, &answer); err != nil {
		return err
	}
	return c.answer(nil, a.Service.Answer(c.r.Context(), c.User, c.param("transaction"), answer.Status))
}

func (a *API) transaction(c call) error {
	return c.answer(a.Service.Transaction(c.User, c.param("transaction")))
}

func (a *API) history(c call) error {
	query := c.r.URL.Query()
	before, err := number("before", query.Get("before"), 0)
	if err != nil {
		return err
	}
	limit, err := number("limit", query.Get("limit"), defaultHistoryPage)
	if err != nil || limit < 1 || limit > maxHistoryPage {
		return wire.Errorf(wire.Invalid, "limit", "must be from 1 to %d", maxHistoryPage)
	}
	filter := store.Filter{Group: query.Get("group"), Conversation: query.Get("conversation"), Before: before, Limit: int(limit)}
	return c.answer(a.Service.History(c.User, filter))
}

func number(element, text string, absent int64) (int64, error) {
	if text == "" {
		return absent, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 {
		return 0, wire.Errorf(wire.Invalid, element, "must be a whole number, 0 or more")
	}
	return n, nil
}

func boolean(element, text string) (bool, error) {
	b, err := strconv.ParseBool(strings.ToLower(text))
	if err != nil && text != "" {
		return false, wire.Errorf(wire.Invalid, element, "must be true or false")
	}
	return b, nil
}

func (a *API) requestUpload(c call) error {
	var r wire.UploadRequest
	if err := a.decode(c, &r); err != nil {
		return err
	}
	r.ContentServer = a.canonical(c, r.ContentServer)
	return c.answer(a.Service.RequestUpload(c.r.Context(), c.User, r, c.r.URL.Query().Get("group")))
}

func (a *API) completeUpload(c call) error {
	var status protocol.UploadStatus
	if err := a.decode(c, &status); err != nil {
		return err
	}
	return c.answer(nil, a.Service.CompleteUpload(c.User, c.param("transaction"), status))
}

func (a *API) coverage(c call) error {
	var answer protocol.Coverage
	if err := a.decode(c, &answer); err != nil {
		return err
	}
	if a.Broadcaster == nil {
		return mbms.ErrNoProbe
	}
	return c.answer(nil, a.Broadcaster.Coverage(c.User.ID, answer))
}
