"""tuspyserver under uvicorn. Arguments: host, port, folder and token."""

import sys

import uvicorn
from fastapi import FastAPI, Header, HTTPException
from tuspyserver import create_tus_router

host, port, folder, token = sys.argv[1:]


def authenticate(authorization: str = Header("")):
    if authorization != f"Bearer {token}":
        raise HTTPException(401)


app = FastAPI()
app.include_router(create_tus_router(files_dir=folder, auth=authenticate))
uvicorn.run(app, host=host, port=int(port), log_level="warning")
