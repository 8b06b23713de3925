package xmb

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxPage = 1000
	maxWait = time.Minute
)

func (h *handler) createService(r *request) (any, error) {
	required, optional := featureNames(r.Header, headerRequired), featureNames(r.Header, headerOptional)
	var accepted []Feature
	if offered := slices.Concat(required, optional); len(offered) > 0 {
		accepted = []Feature{}
		for _, feature := range h.Features {
			if slices.ContainsFunc(offered, func(name Feature) bool { return token(name, feature) == feature }) {
				accepted = append(accepted, feature)
			}
		}
	}
	if len(accepted) > 0 {
		r.w.Header().Set(headerAccepted, joinFeatures(accepted))
	}
	for _, name := range required {
		if !slices.Contains(accepted, token(name, accepted...)) {
			return nil, Errorf(http.StatusPreconditionFailed, "%s: %.40q is not supported; this BM-SC has %s",
				headerRequired, name, joinFeatures(h.Features))
		}
	}
	id, err := r.backend.CreateService(r.Context(), accepted)
	if err != nil {
		return nil, err
	}
	r.w.Header().Set("Location", BasePath+servicePath(id))
	r.service = id
	initialize(r, r.readService, r.changeService)
	return serviceRef{id}, nil
}

func featureNames(header http.Header, key string) (names []Feature) {
	for name := range strings.SplitSeq(strings.Join(header.Values(key), ","), ",") {
		if name = strings.TrimSpace(name); name != "" {
			names = append(names, Feature(name))
		}
	}
	return names
}

func listServices(r *request) (any, error) {
	services, err := r.backend.Services(r.Context())
	return views(services, viewService), err
}

func getService(r *request) (any, error) {
	service, err := r.backend.Service(r.Context(), r.service)
	return viewService(service), err
}

func editService(r *request) (any, error) {
	body, err := r.readService()
	if err != nil {
		return nil, err
	}
	service, err := r.changeService(body)
	return viewService(service), err
}

func deleteService(r *request) (any, error) {
	return serviceRef{r.service}, r.backend.DeleteService(r.Context(), r.service)
}

func createSession(r *request) (any, error) {
	id, err := r.backend.CreateSession(r.Context(), r.service)
	if err != nil {
		return nil, err
	}
	r.w.Header().Set("Location", BasePath+sessionPath(r.service, id))
	r.session = id
	initialize(r, r.readSession, r.changeSession)
	return sessionRef{id}, nil
}

func listSessions(r *request) (any, error) {
	sessions, err := r.backend.Sessions(r.Context(), r.service)
	return views(sessions, viewSession), err
}

func getSession(r *request) (any, error) {
	session, err := r.backend.Session(r.Context(), r.service, r.session)
	return viewSession(session), err
}

func editSession(r *request) (any, error) {
	body, err := r.readSession()
	if err != nil {
		return nil, err
	}
	session, err := r.changeSession(body)
	return viewSession(session), err
}

func deleteSession(r *request) (any, error) {
	return sessionRef{r.session}, r.backend.DeleteSession(r.Context(), r.service, r.session)
}

func listFiles(r *request) (any, error) {
	files, err := r.backend.Files(r.Context(), r.service, r.session)
	return orEmpty(files), err
}

func listReports(r *request) (any, error) {
	q, err := r.page()
	if err != nil {
		return nil, err
	}
	reports, err := r.backend.Reports(r.Context(), q)
	return orEmpty(reports), err
}

func getReport(r *request) (any, error) {
	reports, err := r.backend.Reports(r.Context(), r.single())
	if err == nil && (len(reports) == 0 || reports[0].ID != strconv.Itoa(r.item)) {
		err = Errorf(http.StatusNotFound, "no report %d", r.item)
	}
	if err != nil {
		return nil, err
	}
	return reports[0], nil
}

func listNotifications(r *request) (any, error) {
	q, err := r.page()
	if err != nil {
		return nil, err
	}
	service, err := r.number("service", 0)
	if err != nil {
		return nil, err
	}
	q.Service = int(service)
	if text := r.URL.Query().Get("wait"); text != "" {
		seconds, err := strconv.ParseFloat(strings.TrimSuffix(text, "s"), 64)
		if err != nil || !(seconds >= 0) {
			return nil, invalid("wait", "must be a number of seconds")
		}
		q.Wait = time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))
		// A long poll may outlast the server's write timeout.
		_ = http.NewResponseController(r.w).SetWriteDeadline(time.Now().Add(q.Wait + bodyTimeout))
	}
	list, err := r.backend.Notifications(r.Context(), q)
	return orEmpty(list), err
}

func getNotification(r *request) (any, error) {
	list, err := r.backend.Notifications(r.Context(), r.single())
	if err == nil && (len(list) == 0 || list[0].ID != strconv.Itoa(r.item)) {
		err = Errorf(http.StatusNotFound, "no notification %d", r.item)
	}
	if err != nil {
		return nil, err
	}
	return list[0], nil
}

func (r *request) single() Query {
	return Query{Service: r.service, Session: r.session, After: int64(r.item - 1), Limit: 1}
}

// page reads the cursor. A standard client has none, and wants the latest news.
func (r *request) page() (Query, error) {
	q := Query{Service: r.service, Session: r.session, Newest: !r.URL.Query().Has("after"), Limit: maxPage}
	limit, err := r.number("limit", 1)
	if err != nil {
		return q, err
	}
	if limit > 0 {
		q.Limit = int(min(limit, maxPage))
	}
	q.After, err = r.number("after", 0)
	return q, err
}

func (r *request) number(name string, least int64) (int64, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return 0, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < least {
		return 0, invalid(name, fmt.Sprintf("must be a whole number from %d", least))
	}
	return n, nil
}
