package mcdata

// SetMaxRequests lowers a limit that a test could not reach.
func (s *Server) SetMaxRequests(n int) { s.service.MaxRequests = n }
