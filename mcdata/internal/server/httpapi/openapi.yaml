openapi: 3.0.3
info:
  title: Flutecast MCData
  version: "1"
  description: >
    The file distribution and short data procedures of 3GPP TS 23.282, with JSON
    over HTTP in place of SIP. The bearer token says who the caller is. A refused
    request has no effect, and an unknown JSON element is refused.
servers:
  - url: /mcdata/v1
security:
  - user: []

paths:
  /profile:
    get:
      summary: The caller's identity, groups, aliases and limits
      responses:
        "200":
          description: The profile.
          content: {application/json: {schema: {$ref: "#/components/schemas/Profile"}}}
        default: &refused {$ref: "#/components/responses/Refused"}
  /emergency:
    delete:
      summary: Cancel the caller's emergency state
      responses: &done
        "204": {description: Done and stored.}
        default: *refused
  /groups/{group}/affiliation:
    parameters: &group
      - {name: group, in: path, required: true, schema: {type: string}}
    put:
      summary: Affiliate to a group, and get the requests held for the caller
      responses: *done
    delete:
      summary: Leave a group
      responses: *done
  /groups/{group}/emergency:
    parameters: *group
    delete:
      summary: Cancel a group's emergency state, as its initiator or a supervisor
      responses: *done
  /groups/{group}/imminent-peril:
    parameters: *group
    delete:
      summary: Cancel a group's imminent peril state, as its initiator or a supervisor
      responses: *done
  /aliases/{alias}:
    parameters:
      - {name: alias, in: path, required: true, schema: {type: string}}
    put:
      summary: Activate a functional alias
      responses: *done
    delete:
      summary: Deactivate a functional alias
      responses: *done

  /files:
    post:
      summary: Upload data request (7.5.2.1.1)
      parameters:
        - {name: name, in: query, schema: {type: string}}
        - {name: group, in: query, schema: {type: string}, description: The group whose size limit applies.}
        - {name: sha256, in: query, schema: {type: string}, description: Other bytes are refused.}
        - {name: reservation, in: query, schema: {type: string}, description: The transaction of a confirmed upload request.}
        - {name: resume, in: query, schema: {type: string}, description: A key of the caller's choice under which the bytes are kept if the upload breaks off.}
        - {name: offset, in: query, schema: {type: integer}, description: With resume; the body continues the kept bytes here.}
        - &emergency {name: MCData-Emergency, in: header, schema: {type: boolean}}
        - {name: MCData-Imminent-Peril, in: header, schema: {type: boolean}}
      requestBody:
        description: >
          The file, or the multipart/mixed form of TS 24.282 10.2.2.1: an
          application/vnd.3gpp.mcdata-info+xml part and then the file.
        content: &bytes {"*/*": {schema: {type: string, format: binary}}}
      responses:
        "201":
          description: Stored.
          headers: {Location: {schema: {type: string}}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Content"}}}
        default: *refused
  /files/{file}:
    parameters:
      - {name: file, in: path, required: true, schema: {type: string}}
    get: &download
      summary: Download data request (7.5.2.1.3), for the uploader and the recipients
      security: [{user: []}, {partner: []}, {signedURL: []}]
      parameters:
        - *emergency
        - {name: Range, in: header, schema: {type: string}}
        - {name: MCData-User, in: header, schema: {type: string}, description: The user for whom a partner fetches.}
      responses: &file
        "200": {description: The file., content: *bytes}
        "206": {description: A range of it., content: *bytes}
        "416": {description: The range is outside the file.}
        default: *refused
    head: *download
    delete:
      summary: Delete one's own file before it expires
      responses: *done
  /partial-files/{key}:
    parameters:
      - {name: key, in: path, required: true, schema: {type: string}}
    get:
      summary: How many bytes are kept of an upload that broke off
      responses:
        "200":
          description: The size, which is 0 if there are none.
          content: {application/json: {schema: {type: object, properties: {size: {type: integer, format: int64}}}}}
        default: *refused
  /uploads:
    post:
      summary: File upload request, for network resources with the required QoS (7.5.2.2)
      parameters:
        - {name: group, in: query, schema: {type: string}, description: The group that the file is for. Its emergency state makes the request an emergency.}
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/UploadRequest"}}}
      responses:
        "200":
          description: The file upload response.
          content: {application/json: {schema: {$ref: "#/components/schemas/UploadResponse"}}}
        default: *refused
  /uploads/{transaction}/status:
    parameters: &transaction
      - {name: transaction, in: path, required: true, schema: {$ref: "#/components/schemas/UUID"}}
    post:
      summary: File upload completion status, which releases the resources
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/UploadStatus"}}}
      responses: *done

  /requests:
    post:
      summary: An FD or short data request, one-to-one or to a group
      security: &systems [{user: []}, {partner: []}]
      parameters:
        - {name: MCData-Priority, in: header, schema: {type: integer}, description: The priority that a partner's user requested.}
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}
      responses:
        "202":
          description: Stored, and on its way.
          content: &receipt {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        "200":
          description: A functional alias resolution response, or the receipt of a transaction sent before.
          content: *receipt
        default: *refused
  /reports:
    post:
      summary: A response, download completed report or disposition notification
      security: *systems
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
      responses: *done
  /offers:
    get:
      summary: Up to 1000 files that the caller has neither rejected nor completed
      responses:
        "200":
          description: The most urgent first, and then the newest.
          content: {application/json: {schema: {type: object, properties: {offers: {type: array, items: {$ref: "#/components/schemas/Request"}}}}}}
        default: *refused
  /offers/{transaction}:
    parameters: *transaction
    post:
      summary: The user's own FD response, which holds for all of its clients
      requestBody:
        content: {application/json: {schema: {type: object, properties: {status: {type: string, enum: [accepted, rejected]}}}}}
      responses: *done
  /transactions:
    get:
      summary: What the caller sent and, for a supervisor, what its groups got
      parameters:
        - {name: group, in: query, schema: {type: string}}
        - {name: conversation, in: query, schema: {type: string}}
        - {name: before, in: query, schema: {type: string}, description: The "next" of the page before.}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 100, default: 20}}
      responses:
        "200":
          description: One page, newest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}
        default: *refused
  /transactions/{transaction}:
    parameters: *transaction
    get:
      summary: A request with its reports; a recipient sees only its own
      responses:
        "200":
          description: The transaction.
          content: {application/json: {schema: {$ref: "#/components/schemas/Transaction"}}}
        default: *refused
  /events:
    get:
      summary: The caller's event stream
      description: >
        Server-sent events, each with one Event as its data. The requests that are
        still open come first, with the other stored events after the cursor if one
        is given; then a "ready"; then live events. Urgent requests go ahead of a
        long backlog, without an id. A comment comes every MCData-Heartbeat seconds.
      parameters:
        - {name: Last-Event-ID, in: header, schema: {type: integer}}
        - {name: after, in: query, schema: {type: integer}, description: The same as Last-Event-ID.}
        - {name: multicast, in: query, schema: {type: boolean}, description: Whether the client can join MBMS sessions. Every client that answers requests gives it.}
        - {name: reports-only, in: query, schema: {type: boolean}}
      responses:
        "200":
          description: The stream.
          content: {text/event-stream: {schema: {$ref: "#/components/schemas/Event"}}}
        default: *refused
  /coverage:
    post:
      summary: Answer a probe, once when listening and once when it is heard
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Coverage"}}}
      responses: *done
  /broadcasts/{object}:
    parameters:
      - {name: object, in: path, required: true, schema: {type: string}}
    get:
      summary: What the BM-SC pulls from the MCData server
      security: [{signedURL: []}]
      responses: *file

components:
  securitySchemes:
    user: {type: http, scheme: bearer}
    partner: {type: http, scheme: bearer, description: A partner system's token.}
    signedURL: {type: apiKey, in: query, name: signature, description: With "expires". Given only to the BM-SC.}
  responses:
    Refused:
      description: >
        400 invalid, 401 unauthenticated, 403 forbidden, 404 not-found, 409
        conflict, 413 too-large, 503 unavailable or 507 full.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    UUID: {type: string, pattern: "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"}
    Via: {type: string, enum: [auto, mbms, http, media, signalling]}
    Error:
      type: object
      required: [code, message]
      properties:
        code: {type: string, enum: [invalid, unauthenticated, forbidden, not-found, conflict, too-large, full, unavailable]}
        element: {type: string, description: The element at fault.}
        message: {type: string}
    Request:
      type: object
      description: Exactly one of to, to-alias and group addresses it. A recipient's copy always has to.
      required: [kind, conversation-id, transaction-id]
      properties:
        kind: {type: string, enum: [fd, fd-media, sds, sds-media, sds-session]}
        from: {type: string, description: Set from the token.}
        from-alias: {type: string}
        to: {type: string}
        to-alias: {type: string}
        group: {type: string}
        members: {type: array, items: {type: string}, description: Narrows a group request.}
        conversation-id: &uuid {$ref: "#/components/schemas/UUID"}
        transaction-id: *uuid
        reply-id: *uuid
        disposition: {type: string, enum: [completed, delivered, read, delivered-and-read], description: The first is for files.}
        aggregate: {type: boolean}
        mandatory: {type: boolean}
        metadata: {type: string, format: byte, description: The application metadata container; up to 65535 bytes.}
        emergency: {type: boolean}
        alert: {type: boolean, description: Only with emergency and group.}
        imminent-peril: {type: boolean, description: Only with group and without emergency.}
        group-emergency: {type: boolean, description: Set by the server if the group's state ranks the request above its indicators.}
        group-imminent-peril: {type: boolean, description: Likewise.}
        accepted: {type: boolean, description: Set by the server on the copy of a user who has accepted the file.}
        content: {$ref: "#/components/schemas/Content"}
        via: &via {$ref: "#/components/schemas/Via"}
        mbms: {$ref: "#/components/schemas/MBMS"}
        destination: {type: string, enum: [user, application], description: Mandatory for short data.}
        application: {type: string}
        location: {$ref: "#/components/schemas/Location"}
        payload: {type: string, format: byte}
        sdp: {type: string, description: The offer on the media plane.}
        priority: {type: integer, minimum: 0, maximum: 255}
        time: &time {type: string, format: date-time}
    Content:
      type: object
      description: In a request only url is needed; the server fills in the rest.
      properties:
        url: {type: string}
        name: {type: string}
        type: {type: string}
        size: &size {type: integer, format: int64, minimum: 0}
        sha256: {type: string}
        expires: *time
    MBMS:
      type: object
      description: Set by the server.
      required: [service-id, content-uri, announcement]
      properties:
        service-id: {type: string}
        content-uri: {type: string}
        announcement: {type: string, format: byte, description: The SA file.}
        key: {type: string, format: byte, description: For AES-256 in CTR mode from a zero counter.}
    Location:
      type: object
      properties:
        latitude: {type: number, minimum: -90, maximum: 90}
        longitude: {type: number, minimum: -180, maximum: 180}
    Receipt:
      type: object
      required: [transaction-id, recipients]
      properties:
        transaction-id: *uuid
        resolved: {type: string, description: Nothing was sent; repeat the request to this user.}
        recipients: {type: integer}
        via: *via
        reason: {type: string}
        duplicate: {type: boolean}
        sdp: {type: string, description: The answer on the media plane.}
    Report:
      type: object
      required: [transaction-id, status]
      properties:
        transaction-id: *uuid
        user: {type: string, description: Set from the token.}
        status:
          type: string
          enum: [pending, not-affiliated, prevented, accepted, rejected, failed, completed, delivered, read]
          description: Only a server sets the first three.
        via: *via
        reason: {type: string}
        sdp: {type: string}
        time: *time
        connected: {type: boolean}
        stalled: {type: boolean, description: The user is connected and has accepted but is fetching nothing.}
    Transaction:
      type: object
      properties:
        request: {$ref: "#/components/schemas/Request"}
        reports: &reports {type: array, items: {$ref: "#/components/schemas/Report"}}
    History:
      type: object
      properties:
        transactions: {type: array, items: {$ref: "#/components/schemas/Transaction"}}
        next: {type: string}
    Event:
      type: object
      description: One property besides id is present. Skip an event that you do not know.
      properties:
        id: *size
        ready: {$ref: "#/components/schemas/Ready"}
        request: {$ref: "#/components/schemas/Request"}
        reports: *reports
        group: {$ref: "#/components/schemas/GroupState"}
        probe: {$ref: "#/components/schemas/MBMS"}
        broadcast: {$ref: "#/components/schemas/Broadcast"}
        refresh: {type: boolean, description: Read the profile. It may have changed or the server wants a sign of life.}
        rejected: {type: string, description: The user has rejected the file of this transaction. Stop fetching it.}
    Ready:
      type: object
      properties:
        broadcasts: {type: array, items: *uuid, description: The caller's transactions whose broadcast has not ended.}
    Broadcast:
      type: object
      properties:
        transaction-id: *uuid
        state: {type: string, enum: [started, sent, ended]}
    Coverage:
      type: object
      required: [content-uri]
      properties:
        content-uri: {type: string}
        heard: {type: string, format: byte, description: The probe's content.}
    Profile:
      type: object
      properties:
        id: {type: string}
        emergency: {type: boolean}
        groups: {type: array, items: {$ref: "#/components/schemas/GroupState"}}
        aliases: {type: array, items: {$ref: "#/components/schemas/AliasState"}}
        max-file-size: *size
        max-payload-size: *size
    GroupState:
      type: object
      properties:
        id: {type: string}
        affiliated: {type: boolean}
        emergency: {type: boolean}
        imminent-peril: {type: boolean}
        max-file-size: *size
    AliasState:
      type: object
      properties:
        id: {type: string}
        active: {type: boolean}
    UploadRequest:
      type: object
      required: [transaction-id, access, content-server]
      properties:
        transaction-id: *uuid
        access: {type: string, description: The client's IP address with or without a port.}
        content-server: {type: string}
        emergency: {type: boolean}
    UploadResponse:
      type: object
      required: [user, transaction-id, confirmed]
      properties:
        user: {type: string}
        transaction-id: *uuid
        confirmed: {type: boolean}
        reason: {type: string}
        expires: *time
    UploadStatus:
      type: object
      required: [status]
      properties:
        status: {type: string, enum: [completed, failed]}
