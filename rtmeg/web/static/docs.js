// Starts Swagger UI. The page's security policy allows no inline script, and no other origin.

SwaggerUIBundle({ url: "/openapi.json", dom_id: "#swagger", validatorUrl: null });
